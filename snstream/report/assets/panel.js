// The panel that shows one topic or cluster.

const FIRST_EXAMPLES = 5;
const FIRST_PARTS = 6;

function exampleItem({ row, id, text }) {
  return element("li", {}, text ? usersText(text, "p") : "", note(id === null ? `row ${row}` : `id ${id}`));
}

// The way back: to the list that led here, and to each topic that holds this one.
function trail(page, topic) {
  const back = page.search ? "Search results" : page.lens ? page.lens.title : `All ${page.report.noun}s`;
  const above = topic.path.filter((other) => other.children.length > 1 && other !== topic);
  const links = above.flatMap((other) => [aside(" › "), page.link(standIn(other, page.report.inUse))]);
  const first = element("button", { onclick: () => page.go({ topic: null }) }, `‹ ${back}`);
  return element("nav", { className: "trail", ariaLabel: "Part of" }, first, ...links);
}

function topicPanel(page, topic) {
  const { report, search } = page;
  const { noun } = report;
  const listing = (title, items, make) => (items.length ? section(title, ...make(items)) : "");
  const rows = (all) => pagedList("examples", all, exampleItem, Math.max(FIRST_EXAMPLES, topic.leaves[0].examples.length));
  const matching = search ? withoutCopies(search.rowsIn(topic)) : [];
  const cluster = topic.leaves[0].path[report.inUse];
  const details = isSame(cluster, topic) && topic.size ? cluster : null;
  const events = report.events.filter((event) => event.topic === topic).slice(0, 3);
  const terms = topic.terms.map((term) => element("li", { dir: "auto" }, term));
  const sized = (topics, total) => sizedList(page, topics, FIRST_PARTS, total);
  return [
    trail(page, topic),
    element("h2", { dir: "auto", tabIndex: -1, className: "title" }, topic.name),
    element("p", { className: "size" }, `${counted(topic.size, "row")}, ${percent(topic.size / report.total)} of all`),
    note([page.placeOf(topic), ...events.map(({ kind, update }) => `${EVENTS[kind].done} in update ${update}`)].join(" · ")),
    terms.length ? element("ul", { className: "terms", ariaLabel: "Typical words" }, ...terms) : "",
    listing("Rows that match the search", matching, rows),
    listing(`Its ${partsOf(topic).length} parts`, partsOf(topic), (parts) => sized(parts, topic.size)),
    listing("Typical rows", examplesOf(topic), (all) => [all.every(({ text }) => text) ? "" : note("Rows that have no text are shown by their id alone."), ...rows(all)]),
    ...report.by.map((column) => (topic.size ? breakdown(page, topic, column) : "")),
    listing(`Similar ${noun}s`, details?.nearest.map((id) => report.clusters[id]) ?? [], (near) => pagedList("topics", near, (other) => topicLine(page, other, counted(other.size, "row")), 5)),
    details ? likeness(details, report) : "",
  ];
}
