// The panel that shows one cluster.

function exampleItem([row, id, angle, text]) {
  const place = note(`${id === null ? "" : `${id} · `}row ${row} · angle ${radians(angle)}`);
  return element("li", {}, text ? element("p", { dir: "auto" }, text) : "", place);
}

function neighbourItem(other, angle, choose) {
  const parts = [element("span", {}, `#${other.id} ${other.name}`), note(radians(angle))];
  return element("li", {}, element("button", { onclick: () => choose(other) }, ...parts));
}

function listed(title, className, items) {
  return items.length ? [element("h3", {}, title), element("ul", { className }, ...items)] : [];
}

function showDetail(cluster, report, choose) {
  const share = ((100 * cluster.size) / (report.rows - report.skipped)).toPrecision(3);
  const spread = cluster.size ? ` (${share}%) · spread ${radians(cluster.spread)}` : "";
  const branch = report.levels && report.regions[cluster.region].terms[0];
  const within = branch ? ` in “${branch}”` : "";
  const terms = cluster.terms.map((term) => element("li", { dir: "auto" }, term));
  const nearest = cluster.nearest.map(([id, at]) => neighbourItem(report.clusters[id], at, choose));
  const angles = () => [
    element("h3", {}, `Angles to the ${report.levels ? "nearest component" : "mean"} (line: all rows)`),
    angleChart(cluster.angles, report.angles, report.angle_edges),
  ];
  byId("detail").replaceChildren(
    element("h2", { dir: "auto" }, cluster.labels.slice(0, 3).join(", ")),
    note(`${capital(report.noun)} ${cluster.id}${within} · ${counted(cluster.size, "row")}${spread}`),
    ...listed("Terms", "terms", terms),
    ...listed("Most central rows", "examples", cluster.examples.map(exampleItem)),
    ...(cluster.size ? angles() : []),
    ...listed(`Nearest ${report.noun}s (outlined on the map)`, "nearest", nearest),
  );
}
