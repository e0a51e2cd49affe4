// The map: moving about on it, and its titles, which get finer as one zooms.

const DEEPEST_ZOOM = 60;
const PIXELS_PER_TITLE = 17_000;
const NUDGES = [[0, 0], [0, -1], [0, 1], [0, -2], [0, 2], [-1, 0], [1, 0], [0, -3], [0, 3], [0, -4], [0, 4]];
const SURELY_NAMED = 8; // the largest themes are moved aside until they have room

class Atlas {
  constructor(report, open) {
    Object.assign(this, { report, open, root: byId("map"), canvas: byId("canvas"), dots: dotsOf(report) });
    this.ruler = element("canvas", {}).getContext("2d");
    this.listenToPointers();
    this.listenToKeys();
    new ResizeObserver(() => this.draw()).observe(this.root);
  }

  // `paints` are by leaf. Only the `named` topics get titles, if any are given.
  show(paints, chosen, named) {
    Object.assign(this, { paints, chosen, named, wash: null });
    this.redraw();
  }

  // The box of all rows but for a few far islands, which would make the rest small.
  get home() {
    const { points, themes } = this.report;
    const skipped = points.length < 1000 ? 0 : Math.floor(0.004 * points.length);
    const [[left, right], [top, bottom]] = (this.bounds ??= ["x", "y"].map((axis) => {
      const sorted = points.map((point) => point[axis]).sort((a, b) => a - b);
      const largest = themes.slice(0, SURELY_NAMED).map((theme) => theme[axis] ?? sorted[skipped]);
      return [Math.min(sorted[skipped], ...largest), Math.max(sorted.at(-1 - skipped), ...largest)];
    }));
    const { clientWidth: width, clientHeight: height } = this.root;
    const scale = 0.93 * Math.min(width / Math.max(right - left, 0.2), height / Math.max(bottom - top, 0.2));
    return { x: (left + right) / 2, y: (top + bottom) / 2, scale };
  }

  // The view is null while it is at home. Its zoom is a multiple of that.
  get sight() {
    return this.view ?? { ...this.home, zoom: 1 };
  }

  // The map's square, from 0 to 1, in the pixels of the canvas.
  get frame() {
    const { x, y, zoom } = this.sight;
    const scale = this.home.scale * zoom;
    return { scale, left: this.root.clientWidth / 2 - x * scale, top: this.root.clientHeight / 2 - y * scale };
  }

  look(view) {
    this.view = view && { x: within(view.x, 0, 1), y: within(view.y, 0, 1), zoom: within(view.zoom, 0.7, DEEPEST_ZOOM) };
    byId("tip").hidden = true;
    this.redraw();
  }

  lookAt(topic) {
    this.look(topic?.x == null ? null : { x: topic.x, y: topic.y, zoom: within(0.1 / topic.reach, 1, 4) });
  }

  pan(right, down) {
    const [{ x, y, zoom }, { scale }] = [this.sight, this.frame];
    this.look({ x: x + right / scale, y: y + down / scale, zoom });
  }

  // What lies under the pixel `around` stays there.
  zoomBy(factor, around) {
    const [sight, { left, top, scale }] = [this.sight, this.frame];
    const [x, y] = around ? [(around[0] - left) / scale, (around[1] - top) / scale] : [sight.x, sight.y];
    const zoom = within(sight.zoom * factor, 0.7, DEEPEST_ZOOM);
    const kept = sight.zoom / zoom;
    this.look({ x: x + (sight.x - x) * kept, y: y + (sight.y - y) * kept, zoom });
  }

  listenToPointers() {
    const { root, canvas } = this;
    const at = ({ clientX, clientY }) => {
      const { left, top } = root.getBoundingClientRect();
      return [clientX - left, clientY - top];
    };
    const fingers = new Map();
    const grip = () => {
      const [[x1, y1], [x2, y2] = [x1, y1]] = fingers.values();
      return { x: (x1 + x2) / 2, y: (y1 + y2) / 2, apart: Math.hypot(x2 - x1, y2 - y1) };
    };
    let moved = 0;
    root.onpointerdown = (event) => {
      if (event.isPrimary) fingers.clear();
      moved = fingers.size ? Infinity : 0;
      fingers.set(event.pointerId, at(event));
    };
    root.onpointermove = (event) => {
      if (!fingers.has(event.pointerId) || !event.buttons) return this.hover(event.target === canvas && at(event));
      const before = grip();
      fingers.set(event.pointerId, at(event));
      const now = grip();
      if ((moved += Math.hypot(now.x - before.x, now.y - before.y)) < 6) return;
      root.setPointerCapture(event.pointerId); // a title under the finger may go
      this.pan(before.x - now.x, before.y - now.y);
      if (before.apart && now.apart) this.zoomBy(now.apart / before.apart, [now.x, now.y]);
    };
    root.onpointerup = root.onpointercancel = (event) => fingers.delete(event.pointerId);
    root.onpointerleave = () => this.hover(null);
    canvas.onclick = (event) => {
      const dot = moved < 6 && this.nearest(this.dots, at(event), 18);
      if (dot) this.open(dot.leaf.path[this.depth], false);
    };
    const onwheel = (event) => {
      event.preventDefault();
      this.zoomBy(Math.exp(-event.deltaY / (event.deltaMode ? 15 : event.ctrlKey ? 100 : 400)), at(event));
    };
    root.addEventListener("wheel", onwheel, { passive: false });
  }

  listenToKeys() {
    const keys = {
      "+": (byId("closer").onclick = () => this.zoomBy(1.7)),
      "-": (byId("farther").onclick = () => this.zoomBy(1 / 1.7)),
      0: (byId("whole").onclick = () => this.look(null)),
      "=": () => this.zoomBy(1.7),
      ArrowLeft: () => this.pan(-80, 0),
      ArrowRight: () => this.pan(80, 0),
      ArrowUp: () => this.pan(0, -80),
      ArrowDown: () => this.pan(0, 80),
    };
    this.root.onkeydown = (event) => {
      if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      this.canvas.focus(); // the titles are about to be replaced
      keys[event.key]();
    };
  }

  redraw() {
    this.waiting ||= requestAnimationFrame(() => this.draw());
  }

  draw() {
    this.waiting = null;
    const { clientWidth: width, clientHeight: height } = this.root;
    if (!width || !height || !this.paints) return;
    const { frame, sight: { zoom }, dots, paints } = this;
    const ratio = Math.min(devicePixelRatio, 2);
    const [across, down] = [width, height].map((length) => Math.round(length * ratio));
    const [left, top, scale] = [frame.left, frame.top, frame.scale].map((length) => length * ratio);
    const context = Object.assign(this.canvas, { width: across, height: down }).getContext("2d");
    const [margin, side] = [WASH_MARGIN * scale, (1 + 2 * WASH_MARGIN) * scale];
    context.imageSmoothingQuality = "high";
    context.globalAlpha = within(1.15 - zoom / 9, 0.35, 1);
    context.drawImage((this.wash ??= washOf(dots, paints)), left - margin, top - margin, side, side);
    context.globalAlpha = 1;
    const radius = within((0.2 * frame.scale) / Math.sqrt(dots.length), 0.7, 3.2);
    context.drawImage(stipple(dots, paints, { left, top, scale }, across, down, radius * ratio), 0, 0);
    this.root.dataset.zoom = zoom.toFixed(2);
    this.entitle(frame, width, height);
  }

  // The themes come first. Once few of one level are in view, the next takes its place.
  entitle({ left, top, scale }, width, height) {
    const { levels, themes } = this.report;
    const placeOf = ({ x, y }) => [left + x * scale, top + y * scale];
    const inView = (topic) => {
      const [x, y] = placeOf(topic);
      return topic.x !== null && topic.size && x >= 0 && x <= width && y >= 0 && y <= height;
    };
    const most = Math.max((width * height) / PIXELS_PER_TITLE, 10);
    const visible = levels.map((level) => level.filter(inView));
    const fitting = this.sight.zoom > 1.2 ? visible.findLastIndex(({ length }) => length <= most) : 0;
    this.depth = Math.max(fitting, themes[0].depth);
    this.root.dataset.level = this.depth;
    const leading = this.named?.filter(inView) ?? visible[this.depth];
    const finer = visible.find((level, depth) => depth > this.depth && level.length > 2 * leading.length) ?? [];
    const lesser = this.named ? [] : finer.filter((topic) => topic.terms.length && !isSame(topic, topic.path[this.depth]));
    const wanted = [this.chosen, ...leading, ...lesser].filter((topic) => topic && inView(topic));
    const boxes = [{ x: width - 24, y: 60, halfWidth: 24, halfHeight: 60 }]; // the buttons
    const titles = [];
    for (const [rank, topic] of wanted.slice(0, 6 * most).entries()) {
      if (titles.length >= most || titles.some((title) => isSame(title.topic, topic))) continue;
      const isLesser = rank > leading.length - (wanted[0] !== this.chosen);
      const size = isLesser ? 11 : (width < 500 ? 11 : 12) + (width < 500 ? 1 : 4) * Math.min(topic.size / (leading[0] ?? topic).size, 1);
      const box = this.roomFor(topic, size, placeOf(topic), boxes, rank < SURELY_NAMED ? NUDGES.length : isLesser ? 1 : 3);
      if (!box) continue;
      boxes.push(box);
      const className = topic === this.chosen ? "chosen" : isLesser ? "lesser" : "";
      const title = element("button", { topic, className, id: `title-${topic.key}`, dir: "auto", title: topic.name }, box.text);
      title.onclick = () => this.open(topic, false);
      titles.push(styled(title, { left: `${box.x}px`, top: `${box.y}px`, "font-size": `${size}px`, "--own": `rgb(${this.paints[topic.leaves[0].id].slice(0, 3)})` }));
    }
    refill(byId("titles"), ...titles);
  }

  // A title takes up to three lines. It is null if it would cover another wherever it is nudged.
  roomFor({ name }, size, [across, down], boxes, tries) {
    const { clientWidth, clientHeight } = this.root;
    this.ruler.font = `600 ${size}px ${getComputedStyle(this.root).fontFamily}`;
    const widthOf = (text) => this.ruler.measureText(text).width;
    const lines = [];
    for (const word of (name.length > 54 ? `${name.slice(0, 52)}…` : name).split(" ")) {
      if (lines.length && (lines.length > 2 || widthOf(`${lines.at(-1)} ${word}`) < 10 * size)) lines.push(`${lines.pop()} ${word}`);
      else lines.push(word);
    }
    const [halfWidth, halfHeight] = [Math.max(...lines.map(widthOf)) / 2 + 5, 0.58 * size * lines.length + 3];
    for (const [right, lower] of NUDGES.slice(0, tries)) {
      const x = within(across + right * halfWidth, halfWidth, clientWidth - halfWidth);
      const y = within(down + lower * 14, halfHeight, clientHeight - halfHeight);
      const isClear = (box) => Math.abs(box.x - x) > box.halfWidth + halfWidth || Math.abs(box.y - y) > box.halfHeight + halfHeight;
      if (boxes.every(isClear)) return { x, y, halfWidth, halfHeight, text: lines.join(" \n") };
    }
    return null;
  }

  nearest(dots, [x, y], pixels) {
    const { left, top, scale } = this.frame;
    let [best, least] = [null, pixels ** 2];
    for (const dot of dots) {
      const distance = (left + dot.x * scale - x) ** 2 + (top + dot.y * scale - y) ** 2;
      if (distance < least) [best, least] = [dot, distance];
    }
    return best;
  }

  hover(place) {
    const tip = byId("tip");
    const point = place && this.nearest(this.report.points, place, 10);
    const topic = (point || (place && this.nearest(this.dots, place, 10)))?.leaf?.path[this.depth];
    tip.hidden = !topic;
    if (!topic) return;
    tip.replaceChildren(point?.text ? usersText(point.text, "p") : "", note(`${topic.name} · ${counted(topic.size, "row")}`));
    const far = [place[0] > this.root.clientWidth / 2, place[1] > this.root.clientHeight / 2];
    const translate = far.map((is) => (is ? "calc(-100% - 10px)" : "10px")).join(" ");
    styled(tip, { left: `${place[0]}px`, top: `${place[1]}px`, translate });
  }
}
