// The topics of all levels as linked nodes. Those of the level in use are the clusters, with details.

const folded = (text) => text.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase();

function buildLevels(report) {
  let next = 0;
  const levels = report.counts.map((count, depth) =>
    report.topics.slice(next, (next += count)).map(([parent, size, title, terms, example, x, y, reach], id) => (
      { id, depth, parent, size, title, terms, example, x, y, reach, children: [] }
    )),
  );
  levels.forEach((level, depth) => {
    for (const topic of level.filter(isPresent)) {
      topic.parent = depth ? levels[depth - 1][topic.parent] : null;
      topic.parent?.children.push(topic);
    }
  });
  for (const topic of levels.flat()) topic.children.sort(largestFirst);
  const clusters = levels[report.counts.indexOf(report.clusters.length)];
  clusters.forEach((cluster, id) => addDetails(cluster, report.clusters[id]));
  return { levels, clusters };
}

// A topic that has merged into another keeps its place in the lists by id, but is not shown.
const isPresent = ({ size }) => size !== null;

const largestFirst = (a, b) => b.size - a.size || a.id - b.id;

function addDetails(cluster, details) {
  Object.assign(cluster, details);
  const shown = cluster.examples.map(([, id, , text]) => text || id).filter(Boolean);
  const words = new Set(cluster.title.split(" "));
  const others = cluster.terms.filter((term) => !term.split(" ").every((word) => words.has(word)));
  cluster.labels = [cluster.title, ...others.slice(0, 3)];
  cluster.others = cluster.labels.slice(1).join(", ");
  cluster.example = shown[0] ?? (cluster.size ? `row ${cluster.examples[0][0]}` : "");
  cluster.gap = cluster.nearest[0]?.[1] ?? null;
}

// From the broadest down to the topic itself.
const pathTo = (topic) => (topic.parent ? [...pathTo(topic.parent), topic] : [topic]);

// The topics at that depth that hold this one, or that it holds.
function kinAt(topic, depth) {
  if (depth <= topic.depth) return [pathTo(topic)[depth]];
  return topic.children.flatMap((child) => kinAt(child, depth));
}

// Its parts at the first level that splits it.
function partsOf({ children }) {
  return children.length === 1 ? partsOf(children[0]) : children;
}

function searchable({ title, terms, example, examples = [] }) {
  return folded([title, ...terms, example, ...examples.flatMap(([, id, , text]) => [id, text])].join("\n"));
}

function search(topics, query) {
  if (/^#\d+$/.test(query)) return topics.filter(({ id }) => id === Number(query.slice(1)));
  const words = folded(query).split(/\s+/);
  return topics.filter((t) => words.every((word) => (t.words ??= searchable(t)).includes(word)));
}
