// The scatter of sampled rows. The one nearest to the pointer shows its text.

const PLOT = { width: 1000, height: 620, margin: 14, reach: 24 };

class Scatter {
  constructor({ points, clusters, regions, noun }, choose) {
    byId("rows").hidden = !points.length;
    byId("sampled").textContent =
      `${counted(points.length, "sampled row")}, coloured by ${noun}. ` +
      "Neighbours lie close; longer distances mean little.";
    const { width, height, margin } = PLOT;
    const [across, down] = [scale(0, 1, margin, width - margin), scale(0, 1, margin, height - margin)];
    this.points = points.map(([left, top, id, text]) => {
      const [x, y] = [across(left), down(top)];
      const node = shape("circle", { cx: x.toFixed(1), cy: y.toFixed(1), r: points.length > 1000 ? 2.4 : 4 });
      node.style.fill = `oklch(${0.58 + 0.08 * (id % 3)} 0.16 ${(id * 137.5) % 360})`;
      return { x, y, text, node, cluster: clusters[id] };
    });
    const frame = { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "Sampled rows" };
    this.plot = shape("svg", frame, ...this.points.map(({ node }) => node), ...this.names(regions));
    this.plot.onpointermove = (event) => this.show(this.nearest(event));
    this.plot.onpointerleave = () => this.show(null);
    this.plot.onclick = (event) => this.nearest(event) && choose(this.nearest(event).cluster);
    byId("scatter").prepend(this.plot);
  }

  // Each region's name stands at its row that is nearest to the others, unless another name does.
  names(regions) {
    const placed = [];
    regions.forEach(({ terms: [name] }, index) => {
      const own = this.points.filter(({ cluster }) => cluster.region === index).slice(0, 400);
      if (!name || !own.length) return;
      const far = own.map((a) => sum(own.map((b) => Math.hypot(a.x - b.x, a.y - b.y))));
      const { x, y } = own[far.indexOf(Math.min(...far))];
      const at = { x: Math.min(Math.max(x, 60), PLOT.width - 60), y: Math.max(y - 12, 14), name };
      if (placed.every((o) => Math.abs(o.x - at.x) > 90 || Math.abs(o.y - at.y) > 16)) placed.push(at);
    });
    return placed.map(({ x, y, name }) => label(x, y, "middle", name));
  }

  nearest({ clientX, clientY }) {
    const { x, y } = new DOMPoint(clientX, clientY).matrixTransform(this.plot.getScreenCTM().inverse());
    let [best, least] = [null, PLOT.reach];
    for (const point of this.points) {
      const distance = Math.hypot(point.x - x, point.y - y);
      if (distance < least) [best, least] = [point, distance];
    }
    return best;
  }

  show(point) {
    const tip = byId("tip");
    tip.hidden = !point;
    if (!point) return;
    const { x, y, text, cluster } = point;
    tip.replaceChildren(element("p", { dir: "auto" }, text), note(`#${cluster.id} ${cluster.name}`));
    const [left, top] = [(100 * x) / PLOT.width, (100 * y) / PLOT.height];
    Object.assign(tip.style, { left: `${left}%`, top: `${top}%` });
    tip.style.translate = [left, top].map((at) => (at > 55 ? "calc(-100% - 10px)" : "10px")).join(" ");
  }

  mark(cluster) {
    for (const point of this.points) point.node.classList.toggle("chosen", point.cluster === cluster);
  }

  filter(matches) {
    const wanted = new Set(matches);
    for (const { node, cluster } of this.points) node.classList.toggle("unmatched", !wanted.has(cluster));
  }
}
