// Reads the data, and ties the map, the scatter, the table, the panel and the search together.

const folded = (text) => text.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase();

const capital = (word) => word[0].toUpperCase() + word.slice(1);

function prepare(cluster, noun) {
  const shown = cluster.examples.map(([, id, , text]) => text || id).filter(Boolean);
  const labels = cluster.terms.length ? cluster.terms : shown.map((text) => text.slice(0, 60));
  cluster.labels = labels.length ? labels.slice(0, 4) : [`${capital(noun)} ${cluster.id}`];
  cluster.name = cluster.labels.join(", ");
  cluster.example = shown[0] ?? (cluster.size ? `row ${cluster.examples[0][0]}` : "");
  cluster.gap = cluster.nearest[0]?.[1] ?? null;
}

function searchable({ terms, examples }) {
  return folded([...terms, ...examples.flatMap(([, id, , text]) => [id, text])].join("\n"));
}

function search(clusters, query) {
  if (/^#\d+$/.test(query)) return clusters.filter(({ id }) => id === Number(query.slice(1)));
  const words = folded(query).split(/\s+/);
  return clusters.filter((c) => words.every((word) => (c.words ??= searchable(c)).includes(word)));
}

function start(report) {
  const { clusters } = report;
  report.noun = report.levels ? "topic" : "cluster";
  for (const cluster of clusters) prepare(cluster, report.noun);
  report.angles = clusters[0].angles.map((_, bin) => sum(clusters.map((c) => c.angles[bin])));
  byId("facts").textContent = [
    counted(clusters.length, report.noun) + (report.levels ? ` (levels: ${report.levels.join(", ")})` : ""),
    counted(report.rows, "row") + (report.skipped ? ` (${whole(report.skipped)} skipped)` : ""),
    counted(report.columns, "column"),
    report.model,
  ].join(" · ");
  const map = new ClusterMap(report, choose);
  const scatter = new Scatter(report, choose);
  const table = new ClusterTable(clusters, choose);
  function choose(cluster, follow = true) {
    map.mark(cluster, follow);
    scatter.mark(cluster);
    table.mark(cluster);
    showDetail(cluster, report, choose);
  }
  byId("search").oninput = ({ target }) => {
    const matches = search(clusters, target.value.trim());
    map.filter(matches);
    scatter.filter(matches);
    table.filter(matches);
  };
  choose(table.matches[0], false);
  if (report.levels) byId("fit").hidden = true;
  else showFit(report);
}

start(JSON.parse(byId("data").textContent));
