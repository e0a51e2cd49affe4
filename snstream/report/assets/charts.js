// The charts of a topic's panel, and what the page tells of itself.

const [LEFT, RIGHT, TOP, BOTTOM] = [44, 344, 8, 76];

function scale(low, high, from, to) {
  return (value) => from + (to - from) * (high === low ? 0.5 : (value - low) / (high - low));
}

const label = (x, y, anchor, text) => shape("text", { x, y, "text-anchor": anchor }, text);

// `levels` and `ticks` are pairs of a place and its text, for the two axes.
function chart(title, levels, ticks, ...marks) {
  const anchorAt = (x) => (x < LEFT + 30 ? "start" : x > RIGHT - 30 ? "end" : "middle");
  return shape(
    "svg",
    { viewBox: `0 0 ${RIGHT + 2} ${BOTTOM + 18}`, role: "img", "aria-label": title },
    ...levels.flatMap(([y, text]) => [shape("line", { class: "grid", x1: LEFT, x2: RIGHT, y1: y, y2: y }), label(LEFT - 5, y + 4, "end", text)]),
    ...ticks.flatMap(([x, text]) => [shape("line", { class: "tick", x1: x, x2: x, y1: BOTTOM, y2: BOTTOM + 4 }), label(x, BOTTOM + 15, anchorAt(x), text)]),
    ...marks,
  );
}

// Bars for a topic's rows, and a line for how they would lie if they lay like all rows.
function columnChart(title, own, overall, names) {
  const factor = sum(own) / sum(overall);
  const expected = overall.map((count) => count * factor);
  const most = Math.ceil(Math.max(...own, ...expected));
  const [x, y] = [scale(0, own.length, LEFT, RIGHT), scale(0, most, BOTTOM, TOP)];
  const bars = own.flatMap((count, i) => {
    const box = { class: "mark", x: x(i + 0.08), y: y(count), width: x(0.84) - x(0), height: BOTTOM - y(count) };
    return count ? shape("rect", box, shape("title", {}, `${names[i]}: ${counted(count, "row")}`)) : [];
  });
  const line = shape("polyline", { class: "overall", points: expected.map((count, i) => `${x(i + 0.5)},${y(count)}`).join(" ") });
  const ticks = [...new Set([0, Math.floor((own.length - 1) / 2), own.length - 1])].map((i) => [x(i + 0.5), names[i]]);
  const compact = new Intl.NumberFormat("en", { notation: "compact" }).format;
  return chart(title, [[BOTTOM, "0"], [TOP, compact(most)]], ticks, ...bars, line);
}

function valueBars(page, topic, column, counts) {
  const bar = (place) => {
    const share = counts[place] / topic.size;
    const title = `${percent(column.rows[place] / page.report.total)} of all rows have it. Click to compare the ${page.report.noun}s`;
    const onclick = () => page.go({ by: column.index, value: place, topic: null, q: null, least: null, most: null, sort: null });
    const button = element("button", { title, onclick }, usersText(valueName(column, place)), aside(`${whole(counts[place])} · ${percent(share)}`));
    return styled(element("li", {}, button), { "--share": `${100 * Math.min(share, 1)}%` });
  };
  return pagedList("bars", placesOf(column, counts), bar, NAMED_VALUES);
}

function breakdown(page, topic, column) {
  const { column: name, kind } = column;
  const counts = countsOf(topic, column);
  if (kind === "mean") {
    const { text } = page.lensOf(column, null).of(topic);
    const overall = column.mean === null ? "" : `. That of all rows is ${figure(column.mean)}`;
    const gaps = counts[1] < topic.size ? `, over the ${counted(counts[1], "row")} with a value` : "";
    return section(name, element("p", { className: "mean" }, text ? `The mean is ${text}${gaps}${overall}.` : "It has no mean."));
  }
  const bars = valueBars(page, topic, column, counts);
  if (!isPeriod(column)) return section(`Rows by ${name}`, ...bars, kind === "tags" ? note("A row can have several.") : "");
  const title = `Rows per ${kind}${name.toLowerCase() === kind ? "" : `, by the column “${name}”`}`;
  if (counts.at(-1) === topic.size) return section(title, note("No row has a date."));
  const undated = counts.at(-1) ? ` Not shown: ${counted(counts.at(-1), "row")} without a date.` : "";
  return section(
    title,
    columnChart(title, counts.slice(0, -1), column.rows.slice(0, -1), column.values),
    note(`The line is the trend of all rows, at this ${page.report.noun}’s scale.${undated}`),
    element("details", {}, element("summary", {}, "The numbers"), ...bars),
  );
}

function likeness({ angles, spread }, { clusters, angle_edges: edges, noun, tree }) {
  const overall = angles.map((_, bin) => sum(clusters.map((cluster) => cluster.angles[bin])));
  const names = angles.map((_, bin) => Math.cos((edges[bin] + edges[bin + 1]) / 2).toFixed(2));
  const centre = tree ? "the small group of rows nearest to it" : `the ${noun}’s centre`;
  return element(
    "details",
    {},
    element("summary", {}, "How alike its rows are"),
    note(`A typical row has a similarity of ${Math.cos(spread).toFixed(2)} to ${centre}, where 1 is identical and 0 is unrelated.`),
    columnChart("Rows by similarity", angles, overall, names),
    note("The bars count its rows by that similarity. The line shows all rows, at the same scale."),
  );
}

// One pass makes no curve.
function courseOfFit({ history, converged }) {
  const values = history.map((stage) => stage.log_likelihood).filter((value) => value !== null);
  if (values.length < 2) return "";
  // The axis has a least span, so that a gain in the last digits looks as flat as it is.
  const high = Math.max(...values);
  const low = Math.min(...values, high - 1e-3 * Math.abs(high));
  const [x, y] = [scale(0, values.length - 1, LEFT, RIGHT), scale(low, high, BOTTOM, TOP)];
  const curve = shape("polyline", { class: "curve", points: values.map((value, i) => `${x(i)},${y(value)}`).join(" ") });
  const levels = [low, high].map((level) => [y(level), level.toPrecision(4)]);
  const ending = converged ? "It had stopped improving at the end." : "It was still improving when it was stopped.";
  return section(
    "How the fit went",
    element("p", {}, `The curve shows how well the model matched the rows after each pass over them; higher is better. ${ending}`),
    chart("The course of the fit", levels, [[LEFT, "pass 1"], [RIGHT, `pass ${values.length}`]], curve),
  );
}

function aboutView({ report }) {
  const { noun, levels, numbers, inUse, tree } = report;
  const paragraph = (text) => element("p", {}, text);
  const sizes = levels.map(({ length }) => whole(length)).join(", ");
  const levelled = `There are ${levels.length} levels from broad to fine, with ${sizes} topics. Each topic is part of one on the level before. `;
  return [
    section("What this is", paragraph(`Each row of the data, such as a document, was put into one ${noun} with others of like meaning. A ${noun}’s title and typical words were picked from its texts by counting, so read its examples too.`)),
    levels.length > 1 ? section("Levels", paragraph(`${levelled}The column “label” in a file of labels holds the numbers of ${numbers[inUse] ? `level ${numbers[inUse]}` : `the cut with ${whole(levels[inUse].length)} topics`}.`)) : "",
    section("The map", paragraph("Rows that mean much the same lie close together. Long distances, and the directions, mean nothing.")),
    section("Figures and search", paragraph(`Sizes and figures count every row. The page holds only some texts of each ${noun}, so the search looks at those, and at the titles and typical words.`)),
    section("Keys", paragraph("/ goes to the search, ↓ and ↑ go through a list, Enter opens, and Esc goes back to the overview. The address of the page keeps what you see, so you can send it on.")),
    tree ? "" : courseOfFit(report),
    note(`Made by snstream ${byId("about").dataset.version}, with a ${report.model} of vectors that have ${counted(report.columns, "dimension")}.`),
  ];
}
