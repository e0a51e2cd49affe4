// Reads the data, and ties the map, the tree, the table, the panel and the search together.

function start(report) {
  Object.assign(report, buildLevels(report), { noun: report.tree ? "topic" : "cluster" });
  const clusters = report.clusters.filter(isPresent);
  const levels = report.levels.map((level) => level.filter(isPresent));
  report.angles = clusters[0].angles.map((_, bin) => sum(clusters.map((c) => c.angles[bin])));
  byId("facts").textContent = [
    counted(clusters.length, report.noun) + (report.tree ? ` (levels: ${levels.map(({ length }) => whole(length)).join(" › ")})` : ""),
    counted(report.rows, "row") + (report.skipped ? ` (${whole(report.skipped)} skipped)` : ""),
    counted(report.columns, "column"),
    report.model,
  ].join(" · ");
  byId("tiling").hidden = !report.regions;
  const tiles = report.regions && new ClusterMap(report, choose);
  const atlas = new Atlas(report, choose);
  const tree = new TopicTree(report, choose);
  const table = new ClusterTable(clusters, choose);
  function choose(topic, follow = true) {
    const [cluster] = kinAt(topic, clusters[0].depth);
    tiles?.mark(cluster, follow);
    atlas.mark(topic, follow);
    tree.mark(topic);
    table.mark(topic.depth >= cluster.depth ? cluster : null);
    showDetail(topic, report, choose);
  }
  // A topic that a level leaves whole is found once, and titles come before other matches.
  const distinct = levels.flat().filter(({ parent, title }) => parent?.children.length !== 1 || parent.title !== title);
  let found = null;
  byId("search").oninput = ({ target }) => {
    const query = target.value.trim();
    const matches = search(clusters, query);
    const inTitle = ({ title }) => folded(title).includes(folded(query));
    found = !query ? null : query[0] === "#" ? matches : search(distinct, query);
    found?.sort((a, b) => inTitle(b) - inTitle(a) || largestFirst(a, b));
    tiles?.filter(matches);
    table.filter(matches);
    atlas.filter(found);
    tree.filter(found);
  };
  byId("search").onkeydown = ({ key }) => void (key === "Enter" && found?.length && choose(found[0]));
  const first = report.shading ? tree.roots[0] : table.matches[0];
  choose(first, false);
  atlas.chosen = null; // the whole map comes first
  if (report.tree) byId("fit").hidden = true;
  else showFit(report);
}

start(JSON.parse(byId("data").textContent));
