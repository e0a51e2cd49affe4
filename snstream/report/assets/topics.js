// The topics of all levels as linked nodes. Texts and figures belong to the finest, the leaves.

const FEWEST_THEMES = 6;

function buildTopics(report) {
  let next = 0;
  const all = report.counts.map((count, depth) =>
    report.topics.slice(next, (next += count)).map(([parent, size, title, terms, x, y, reach], id) => {
      const key = `${report.numbers[depth]}.${id}`;
      return { id, depth, key, parent, size, title, terms, x, y, reach, children: [], leaves: [] };
    }),
  );
  // A topic that has merged into another keeps its id, but has no size.
  const levels = all.map((level) => level.filter(({ size }) => size !== null).sort(largestFirst));
  for (const topic of levels.flat()) {
    topic.parent = topic.depth ? all[topic.depth - 1][topic.parent] : null;
    topic.parent?.children.push(topic);
    topic.path = [...(topic.parent?.path ?? []), topic];
  }
  const inUse = report.counts.indexOf(report.clusters.length);
  all[inUse].forEach((cluster, id) => Object.assign(cluster, report.clusters[id]));
  const leaves = all.at(-1);
  leaves.forEach((leaf, id) => {
    leaf.examples = report.examples[id].map(asRow);
    leaf.sampled = [];
    leaf.entries = report.by.map((_, column) => report.breakdowns[id * report.by.length + column]);
  });
  for (const leaf of levels.at(-1)) for (const topic of leaf.path) topic.leaves.push(leaf);
  const points = report.points.map(([x, y, id, ...row]) => ({ x, y, leaf: leaves[id], ...asRow(row) }));
  for (const point of points) point.leaf.sampled.push(point);
  for (const topic of levels.flat()) tellApart(topic, report.numbers, inUse);
  const themes = levels.find((level, depth) => level.length >= FEWEST_THEMES || depth === inUse);
  const byKey = new Map(levels.flat().map((topic) => [topic.key, topic]));
  return { levels, leaves, inUse, themes, points, byKey, clusters: all[inUse], total: report.rows - report.skipped };
}

const asRow = ([row, id, text]) => ({ row, id, text });
const largestFirst = (a, b) => b.size - a.size || a.id - b.id;

// Whether two topics are one and the same, which the levels between them leave whole.
const isSame = (one, other) => one.leaves[0] === other.leaves[0] && one.leaves.length === other.leaves.length;

// Titles stay from week to week, so a topic that has gained a sibling may still have its parent's.
// And each level counts its ids apart, so a title that is only an id needs its level.
function tellApart(topic, numbers, inUse) {
  topic.name = topic.title.replace(new RegExp(` \\(${topic.id}\\)$`), ` #${topic.id}`); // or it would look like a count
  const namesake = topic.path.find((other) => other.title === topic.title);
  if (topic.title === `Topic ${topic.id}`) topic.name += topic.depth === inUse ? "" : ` (level ${numbers[topic.depth]})`;
  else if (topic.parent?.title === topic.title && isSame(topic.parent, topic)) topic.name = topic.parent.name;
  else if (namesake !== topic) topic.name = `${topic.title} (level ${numbers[topic.depth]})`;
}

// Its parts at the first level that splits it.
function partsOf({ children }) {
  return children.length === 1 ? partsOf(children[0]) : children;
}

// The topic that stands for this one and for those that are the same: by choice, that of the labels.
function standIn(topic, inUse) {
  const same = topic.leaves[0].path.filter((other) => isSame(other, topic) && other.title === topic.title);
  return same.find(({ depth }) => depth === inUse) ?? same[0];
}

// The most typical row of each of its largest leaves, then the second of each, and so on.
function examplesOf({ leaves }) {
  const largest = leaves.slice(0, 20);
  const rows = largest.flatMap(({ examples }) => examples.map((row, rank) => ({ ...row, rank })));
  const sampled = largest.flatMap((leaf) => leaf.sampled).filter(({ text }) => text);
  return withoutCopies([...rows.sort((a, b) => a.rank - b.rank), ...sampled].sort((a, b) => !a.text - !b.text));
}

function withoutCopies(rows) {
  const seen = new Set();
  const isNew = (key) => !seen.has(key) && seen.add(key);
  return rows.filter(({ row, text }) => isNew(row) && (!text || isNew(text)));
}
