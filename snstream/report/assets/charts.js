// The histogram of a cluster's angles, the course of the fit, and a cluster's rows by a column.

function scale(low, high, from, to) {
  return (value) => from + (to - from) * (high === low ? 0.5 : (value - low) / (high - low));
}

function label(x, y, anchor, text) {
  return shape("text", { x, y, "text-anchor": anchor }, text);
}

function angleChart(counts, overall, edges) {
  // The bins differ in width, so heights are densities.
  const density = (bins, total) => bins.map((n, i) => n / total / (edges[i + 1] - edges[i]));
  const own = density(counts, sum(counts));
  const all = density(overall, sum(overall));
  const [low, high] = [edges[0], edges.at(-1)];
  const x = scale(low, high, 14, 316);
  const y = scale(0, Math.max(...own, ...all), 62, 2);
  const bars = own.map((height, i) => {
    const width = 0.85 * (x(edges[i + 1]) - x(edges[i]));
    const box = { class: "mark", x: x(edges[i]), y: y(height), width, height: 62 - y(height) };
    return shape("rect", box, shape("title", {}, counted(counts[i], "row")));
  });
  const points = all.map((height, i) => `${x((edges[i] + edges[i + 1]) / 2)},${y(height)}`);
  const ticks = [0, 1, 2, 3, 4].map((i) => low + ((high - low) * i) / 4);
  return shape(
    "svg",
    { viewBox: "0 0 330 78", role: "img", "aria-label": "Histogram of angles" },
    shape("line", { class: "grid", x1: 14, x2: 316, y1: 62, y2: 62 }),
    ...bars,
    shape("polyline", { class: "overall", points: points.join(" ") }),
    ...ticks.map((tick) => label(x(tick), 75, "middle", tick.toFixed(high < 0.1 ? 3 : 2))),
  );
}

function convergenceChart(values) {
  // The axis has a least span, so that a gain in the last digits looks as flat as it is.
  const high = Math.max(...values);
  const low = Math.min(...values, high - 1e-4 * Math.abs(high));
  const digits = Math.min(Math.max(2 - Math.floor(Math.log10(high - low || 1)), 2), 8);
  const x = scale(0, values.length - 1, 110, 530);
  const y = scale(low, high, 120, 12);
  const levels = [...new Set([low, (low + high) / 2, high])].flatMap((level) => [
    shape("line", { class: "grid", x1: 96, x2: 550, y1: y(level), y2: y(level) }),
    label(88, y(level) + 4, "end", level.toFixed(digits)),
  ]);
  const step = Math.ceil(values.length / 8);
  const passes = values.flatMap((value, i) => [
    shape("circle", { class: "mark", cx: x(i), cy: y(value), r: 3 }, shape("title", {}, value)),
    i % step ? "" : label(x(i), 142, "middle", `pass ${i + 1}`),
  ]);
  const points = values.map((value, i) => `${x(i)},${y(value)}`).join(" ");
  const frame = { viewBox: "0 0 560 148", role: "img", "aria-label": "Convergence curve" };
  return shape("svg", frame, ...levels, shape("polyline", { class: "curve", points }), ...passes);
}

function stageList(history) {
  const stages = new Map();
  for (const { stage, rows, log_likelihood } of history) {
    const name = log_likelihood === null ? stage : "full passes";
    stages.set(name, (stages.get(name) ?? 0) + rows);
  }
  const item = ([name, rows]) => element("li", {}, name, note(counted(rows, "row")));
  return element("ol", {}, ...[...stages].map(item));
}

function showFit({ history, mixture, converged }) {
  const values = history.map((stage) => stage.log_likelihood).filter((value) => value !== null);
  const measure = mixture ? "Mean log-likelihood" : "Minus the mean loss";
  const ending = converged ? "The fit converged." : "The fit stopped before it converged.";
  const caption = values.length
    ? `${measure} at each full pass. ${ending}`
    : "There is no curve: a streamed or merged model makes no full pass.";
  const curve = values.length ? convergenceChart(values) : "";
  byId("fit").append(
    element("div", { className: "heading" }, element("h2", {}, "Convergence"), note(caption)),
    element("div", { className: "fit" }, curve, stageList(history)),
  );
}

// A breakdown by a column. `shared` holds its values and their rows in the whole data.

const MOST_BARS = 8;
const percent = (share) => `${(100 * share).toFixed(share < 0.1 ? 1 : 0)}%`;
const figure = new Intl.NumberFormat("en", { maximumSignificantDigits: 4 }).format;

function meanLine(own, shared) {
  const given = own.filter(([mean]) => mean !== null);
  const mean = sum(given.map(([each, rows]) => each * rows)) / sum(given.map(([, rows]) => rows));
  const overall = shared.mean === null ? "" : ` (all rows: ${figure(shared.mean)})`;
  return element("p", { className: "mean" }, given.length ? `Mean ${figure(mean)}${overall}` : "No finite mean");
}

function valueBars(rows, shared) {
  const [total, overall] = [sum(rows), sum(shared.rows)];
  const places = [...rows.keys()].filter((place) => rows[place]).sort((a, b) => rows[b] - rows[a]);
  const bar = (place) => {
    const title = `${counted(rows[place], "row")}; ${percent(shared.rows[place] / overall)} of all rows have it`;
    const name = element("span", { dir: "auto" }, (shared.values[place] ?? "(none)") || "(empty)");
    const item = element("li", { title }, name, note(percent(rows[place] / total)));
    item.style.setProperty("--share", `${(100 * rows[place]) / total}%`);
    return item;
  };
  const more = places.length > MOST_BARS ? [element("li", {}, note(`and ${places.length - MOST_BARS} more`))] : [];
  return element("ul", { className: "bars" }, ...places.slice(0, MOST_BARS).map(bar), ...more);
}

function periodChart(rows, { values, kind, rows: overall }) {
  const [own, all, undated] = [rows.slice(0, -1), overall.slice(0, -1), rows.at(-1)];
  if (!sum(own)) return note("No row has a date");
  const expected = all.map((count) => (count * sum(own)) / sum(all));
  const x = scale(0, own.length, 2, 328);
  const y = scale(0, Math.max(...own, ...expected), 62, 2);
  const bars = own.flatMap((count, i) => {
    const box = { class: "mark", x: x(i), y: y(count), width: 0.85 * (x(1) - x(0)), height: 62 - y(count) };
    return count ? shape("rect", box, shape("title", {}, `${values[i]}: ${counted(count, "row")}`)) : [];
  });
  const chart = shape(
    "svg",
    { class: "periods", viewBox: "0 0 330 78", role: "img", "aria-label": `Rows by ${kind}` },
    shape("line", { class: "grid", x1: 2, x2: 328, y1: 62, y2: 62 }),
    ...bars,
    shape("polyline", { class: "overall", points: expected.map((count, i) => `${x(i + 0.42)},${y(count)}`).join(" ") }),
    label(2, 75, "start", values[0]),
    label(328, 75, "end", values.at(-2)),
  );
  return element("div", {}, chart, note(`Rows by ${kind} (line: all rows)${undated ? `; ${whole(undated)} have no date` : ""}`));
}
