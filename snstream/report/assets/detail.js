// The panel that shows one topic or cluster.

const MOST_PARTS = 12;

function exampleItem([row, id, angle, text]) {
  const place = note(`${id === null ? "" : `${id} · `}row ${row} · angle ${radians(angle)}`);
  return element("li", {}, text ? element("p", { dir: "auto" }, text) : "", place);
}

function topicItem(topic, aside, choose) {
  const parts = [element("span", { dir: "auto" }, topic.title), note(aside)];
  return element("li", {}, element("button", { onclick: () => choose(topic) }, ...parts));
}

function listed(title, className, items) {
  return items.length ? [element("h3", {}, title), element("ul", { className }, ...items)] : [];
}

// A broad topic's rows by a column are those of its clusters together.
function breakdowns(topic, report) {
  const depth = report.clusters[0].depth;
  const clusters = kinAt(topic, depth);
  const whose = clusters[0].size > topic.size ? `, for all of “${clusters[0].title}”` : "";
  return Object.values(report.by ?? {}).flatMap((shared, index) => {
    const heading = element("h3", {}, `By ${shared.column}${whose}`);
    const own = clusters.map(({ by }) => by[index]);
    if (shared.kind === "mean") return [heading, meanLine(own, shared)];
    const rows = shared.values.map(() => 0);
    for (const pairs of own) for (let i = 0; i < pairs.length; i += 2) rows[pairs[i]] += pairs[i + 1];
    return [heading, (shared.kind === "value" ? valueBars : periodChart)(rows, shared)];
  });
}

function examplesOf(topic) {
  if (topic.examples) return listed("Most central rows", "examples", topic.examples.map(exampleItem));
  const parts = partsOf(topic).slice(0, 5);
  const texts = new Set([topic, ...parts].map(({ example }) => example).filter(Boolean));
  return listed("Examples", "examples", [...texts].map((text) => element("li", {}, element("p", { dir: "auto" }, text))));
}

function showDetail(topic, report, choose) {
  const share = ((100 * topic.size) / (report.rows - report.skipped)).toPrecision(3);
  const spread = topic.spread == null ? "" : ` · spread ${radians(topic.spread)}`;
  const level = report.tree ? ` of ${whole(report.counts[topic.depth])}` : "";
  const bySize = (other) => topicItem(other, whole(other.size), choose);
  // A topic that a level leaves whole would stand there twice.
  const above = pathTo(topic).slice(0, -1).filter(({ children }) => children.length > 1);
  const nearest = (topic.nearest ?? []).map(([id, at]) => topicItem(report.clusters[id], radians(at), choose));
  const angles = () => [
    element("h3", {}, `Angles to the ${report.tree ? "nearest component" : "mean"} (line: all rows)`),
    angleChart(topic.angles, report.angles, report.angle_edges),
  ];
  const hadFocus = byId("detail").contains(document.activeElement);
  byId("detail").replaceChildren(
    element("h2", { dir: "auto", tabIndex: -1 }, topic.title),
    note(`${capital(report.noun)} ${topic.id}${level} · ${counted(topic.size, "row")} (${share}%)${spread}`),
    ...listed("Terms", "terms", topic.terms.map((term) => element("li", { dir: "auto" }, term))),
    ...breakdowns(topic, report),
    ...examplesOf(topic),
    ...listed("Its largest parts", "links parts", partsOf(topic).slice(0, MOST_PARTS).map(bySize)),
    ...listed("Part of", "links above", above.reverse().map(bySize)),
    ...(topic.angles && topic.size ? angles() : []),
    ...listed(`Nearest ${report.noun}s`, "links nearest", nearest),
  );
  if (hadFocus) byId("detail").firstChild.focus({ preventScroll: true });
}
