// The histogram of a cluster's angles, and the course of the fit.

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
