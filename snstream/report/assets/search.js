// Finding topics by whole words in any of their forms, by phrases in quotes, by ids and by numbers.

const UNSPACED = /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Thai}\p{sc=Lao}\p{sc=Khmer}\p{sc=Myanmar}]/gu;
const WORD = /[\p{L}\p{N}][\p{L}\p{N}\p{M}]*(?:\+\+|#(?![\p{L}\p{N}]))?/gu;
const SHORTEST_BEGINNING = 4; // shorter words begin too many others, as "car" does "card"
const stems = new Map();

// Enough of English inflection to make "refunds" and "refunded" one with "refund".
function stemOf(word) {
  if (!stems.has(word)) {
    const singular = word.replace(/(?<=..)ies$/, "y").replace(/(?<=ss|x|ch|sh)es$/, "").replace(/(?<=..[^sui])s$/, "");
    const bare = singular.replace(/(?<=[aeiouy].*..|..[aeiouy].)(?:ing|(?<!e)ed)$/, "");
    stems.set(word, bare.replace(/(?<=....)e$/, "").replace(/(?<=..)([lmnprt])\1$/, "$1"));
  }
  return stems.get(word);
}

// Its stems, each between spaces. Where a script has no spaces, each character counts as a word.
function stemmed(text) {
  let plain = text.toLowerCase();
  if (/[^\0-\x7f]/.test(plain)) plain = plain.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").replace(UNSPACED, " $& ");
  return ` ${(plain.replace(/['’‘ʼ`]/g, "").match(WORD) ?? []).map(stemOf).join(" ")} `;
}

const wordsOf = (row) => (row.words ??= stemmed(row.text ?? ""));
const rowsOf = (leaf) => [...leaf.examples, ...leaf.sampled];

class Search {
  constructor(report, query) {
    const typed = query.trim();
    const [, number] = typed.match(/^(?:topic|cluster)?\s*#?\s*(\d+)$/i) ?? [];
    const parts = typed.replace(/[“”„«»]/g, '"').match(/"[^"]*"?|[^\s"]+/g) ?? [];
    Object.assign(this, { report, typed, wanted: parts.map(stemmed).filter((words) => words.trim()) });
    const byNumber = report.levels.flat().filter(({ id }) => number && id === Number(number));
    byNumber.sort((a, b) => (b.depth === report.inUse) - (a.depth === report.inUse));
    this.numbered = byNumber.length > 0;
    const isPlainNumber = number === typed;
    this.found = number && !isPlainNumber ? byNumber : [...new Set([...this.byId(), ...byNumber, ...this.byWords()])];
    const last = this.wanted.at(-1);
    if (!this.found.length && !typed.endsWith('"') && last?.trim().length >= SHORTEST_BEGINNING) {
      this.wanted[this.wanted.length - 1] = last.trimEnd();
      this.found = this.byWords();
      this.unfinished = true;
    }
  }

  byId() {
    const leaves = this.report.levels.at(-1).filter((leaf) => rowsOf(leaf).some(({ id }) => id === this.typed));
    return leaves.map((leaf) => standIn(leaf, this.report.inUse));
  }

  // Titles count before terms, and terms before texts.
  byWords() {
    const { levels, inUse } = this.report;
    const [scores, inOrder] = [new Map(), stemmed(this.typed)];
    for (const topic of this.wanted.length ? levels.flat() : []) {
      topic.words ??= [stemmed(topic.title), topic.terms.map(stemmed).join("|")];
      const [title, terms] = topic.words;
      let score = title.includes(inOrder) ? 4 : this.isIn(title) ? 3 : this.isIn(title + terms) ? 2 : 0;
      if (!score && topic.examples) score = this.rowsIn(topic).length / rowsOf(topic).length;
      if (!score) continue;
      const shown = standIn(topic, inUse);
      scores.set(shown, Math.max(score, scores.get(shown) ?? 0));
    }
    const rank = (topic) => scores.get(topic);
    // The parts of a topic that is found are a click away, and would only crowd the list.
    const isAsked = ({ words }) => words[0] === inOrder;
    const isWithin = (topic) => topic.path.slice(inUse, -1).some((above) => rank(above) >= rank(topic));
    return [...scores.keys()].filter((topic) => isAsked(topic) || !isWithin(topic)).sort((a, b) => rank(b) - rank(a) || largestFirst(a, b));
  }

  isIn(words) {
    return this.wanted.length > 0 && this.wanted.every((each) => words.includes(each));
  }

  rowsIn({ leaves }) {
    return leaves.flatMap(rowsOf).filter((row) => row.id === this.typed || this.isIn(wordsOf(row)));
  }

  // The leaves to light up. A broad topic counts only if none of its parts does.
  get leaves() {
    const found = this.numbered ? this.found.slice(0, 1) : this.found;
    const holding = new Set(found.flatMap((topic) => topic.path.slice(0, -1)));
    return (this.lit ??= new Set(found.filter((topic) => !holding.has(topic)).flatMap(({ leaves }) => leaves)));
  }
}
