// Finding topics by whole words in any of their forms, by phrases in quotes, by ids and by numbers.

const UNSPACED = /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Thai}\p{sc=Lao}\p{sc=Khmer}\p{sc=Myanmar}]/gu;
const WORD = /[\p{L}\p{N}][\p{L}\p{N}\p{M}]*(?:\+\+|#(?![\p{L}\p{N}]))?/gu;
const SHORTEST_BEGINNING = 4; // shorter words begin too many others, as "car" does "card"
const SHORT_SYLLABLE = /^[^aeiou]*[aeiou][^aeiouwxy]$/;
const stems = new Map();

// Enough of English to make "refunds" and "refunded" one with "refund", but not "plane" with "plan".
function stemOf(word) {
  if (!/[sgdelmnprt]$/.test(word) || word === "news") return word;
  if (!stems.has(word)) {
    const singular = word.replace(/(?<=..)ie[sd]$/, "y").replace(/(?<=ss|x|ch|sh)es$/, "").replace(/(?<=..[^sui])s$/, "");
    const bare = singular.replace(/(?<=[aeiouy].+)(?:ing|(?<!e)ed)$|(?<=.{5})(?:ation|ment|al)$/, "");
    const root = bare.replace(/e$/, "");
    const keepsItsE = singular !== root && SHORT_SYLLABLE.test(root);
    stems.set(word, keepsItsE || root.length < 3 ? `${root}${singular === root ? "" : "e"}` : root.replace(/(?<=..)([lmnprt])\1$/, "$1"));
  }
  return stems.get(word);
}

function folded(text) {
  const plain = text.toLowerCase().replace(/['’‘ʼ`]/g, "");
  return /[^\0-\x7f]/.test(plain) ? plain.normalize("NFKD").replace(/[\u0300-\u036f]/g, "") : plain;
}

// The stems of a folded text, each between spaces. Where a script has none, each character is a word.
const stemmed = (plain) => ` ${(plain.replace(UNSPACED, " $& ").match(WORD) ?? []).map(stemOf).join(" ")} `;
const rowsOf = (leaf) => [...leaf.examples, ...leaf.sampled];

class Search {
  constructor(report, query) {
    const typed = query.trim();
    const [, number] = typed.match(/^(?:topic|cluster)?\s*#?\s*(\d+)$/i) ?? [];
    const parts = typed.replace(/[“”„«»]/g, '"').match(/"[^"]*"?|[^\s"]+/g) ?? [];
    Object.assign(this, { report, typed, id: typed.replace(/^id\s+/, ""), wanted: parts.map(folded).map(stemmed).filter((words) => words.trim()) });
    this.roots = this.wanted.join("").trim().split(/ +/).map((stem) => stem.replace(/(?<=..)[ey]$/, ""));
    const numbered = report.levels.flat().filter(({ id }) => number && id === Number(number));
    numbered.sort((a, b) => (b.depth === report.inUse) - (a.depth === report.inUse));
    const byNumber = numbered.filter((topic) => numbered.find((other) => isSame(other, topic)) === topic);
    this.numbered = byNumber.length > 0;
    const isPlainNumber = number === typed;
    this.found = number && !isPlainNumber ? byNumber : [...new Set([...this.byId(), ...byNumber, ...this.byWords()])];
    const last = this.wanted.at(-1);
    // The last word may be unfinished. A long one also finds its relatives, as "fraud" does.
    this.unfinished = !this.found.length;
    if (!number && !/["”»]$/.test(typed) && last?.trim().length >= SHORTEST_BEGINNING + !this.unfinished) {
      this.wanted[this.wanted.length - 1] = last.trimEnd();
      this.found = [...new Set([...this.found, ...this.byWords()])];
    }
  }

  byId() {
    const leaves = this.report.levels.at(-1).filter((leaf) => rowsOf(leaf).some(({ id }) => id === this.id));
    return leaves.map((leaf) => standIn(leaf, this.report.inUse));
  }

  // Titles count before terms, and terms before texts.
  byWords() {
    const { levels, inUse } = this.report;
    const [scores, inOrder] = [new Map(), stemmed(folded(this.typed))];
    for (const topic of this.wanted.length ? levels.flat() : []) {
      // The digit parts the terms, so that no phrase runs from one into the next.
      topic.texts ??= [topic.title, [topic.title, ...topic.terms].join(" 0 ")].map((text) => ({ text }));
      const [title, terms] = topic.texts;
      let score = !this.isIn(terms) ? 0 : !this.isIn(title) ? 2 : title.words.includes(inOrder) ? 4 : 3;
      if (!score && topic.examples) score = this.rowsIn(topic).length / rowsOf(topic).length;
      if (!score) continue;
      const shown = standIn(topic, inUse);
      scores.set(shown, Math.max(score, scores.get(shown) ?? 0));
    }
    const rank = (topic) => scores.get(topic);
    // The parts of a topic that is found are a click away, and would only crowd the list.
    const isAsked = ({ texts }) => texts[0].words === inOrder;
    const isWithin = (topic) => topic.path.slice(inUse, -1).some((above) => rank(above) >= rank(topic));
    return [...scores.keys()].filter((topic) => isAsked(topic) || !isWithin(topic)).sort((a, b) => rank(b) - rank(a) || largestFirst(a, b));
  }

  // Finding the stems of all texts would take seconds, so most are ruled out by their letters.
  isIn(holder) {
    const plain = (holder.plain ??= folded(holder.text ?? ""));
    if (!this.wanted.length || !this.roots.every((root) => plain.includes(root))) return false;
    holder.words ??= stemmed(plain);
    return this.wanted.every((each) => holder.words.includes(each));
  }

  rowsIn({ leaves }) {
    return leaves.flatMap(rowsOf).filter((row) => row.id === this.id || this.isIn(row));
  }

  // The leaves to light up. A broad topic counts only if none of its parts does.
  get leaves() {
    if (this.lit) return this.lit;
    const found = this.numbered ? this.found.slice(0, 1) : this.found;
    const holding = new Set(found.flatMap((topic) => topic.path.slice(0, -1)));
    return (this.lit = new Set(found.filter((topic) => !holding.has(topic)).flatMap(({ leaves }) => leaves)));
  }
}
