// The map of rows: the density of all, a sample with texts, and titles that get finer as one zooms.

const MOST_TITLES = 70; // on a wide screen at one time
const DEEPEST_ZOOM = 60;
const ROUND_FROM = 5; // pixels of a cell, from which it is drawn as a dot

const decoded = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));

function colourOf(hue, lightness) {
  const part = (n) => {
    const k = (n + hue / 30) % 12;
    return 255 * (lightness - 0.68 * Math.min(lightness, 1 - lightness) * Math.max(-1, Math.min(k - 3, 9 - k, 1)));
  };
  return [part(0), part(8), part(4)].map(Math.round);
}

// The first view leaves out a few far islands, which would make all the rest small.
function homeOf(points) {
  if (points.length < 1000) return { x: 0.5, y: 0.5, zoom: 1 };
  const [[left, right], [top, bottom]] = ["x", "y"].map((axis) => {
    const sorted = points.map((point) => point[axis]).sort((a, b) => a - b);
    return [0.01, 0.99].map((share) => sorted[Math.floor(share * sorted.length)]);
  });
  const zoom = Math.min(Math.max(0.88 / Math.max(right - left, bottom - top), 1), 3);
  return { x: (left + right) / 2, y: (top + bottom) / 2, zoom };
}

class Atlas {
  constructor({ shading, points, levels, rows, skipped, noun }, choose) {
    Object.assign(this, { levels, choose, root: byId("atlas"), canvas: byId("canvas") });
    byId("rows").hidden = !points.length;
    byId("sampled").textContent =
      (shading ? `All ${counted(rows - skipped, "row")}` : counted(points.length, "sampled row")) +
      `, coloured by ${noun}. Neighbours lie close; longer distances mean little.`;
    this.leaves = levels.at(-1);
    this.paths = this.leaves.map(pathTo);
    this.points = points.map(([x, y, leaf, text]) => ({ x, y, leaf, text }));
    this.placed = levels.map((level) => level.filter(({ x, size }) => x !== null && size).sort(largestFirst));
    if (shading) this.readCells(shading);
    this.view = this.home = homeOf(this.points);
    this.listen();
    new ResizeObserver(() => this.draw()).observe(this.root);
  }

  readCells({ side, shades, labels }) {
    const leaves = new Uint32Array(decoded(labels).buffer);
    let next = 0;
    this.side = side;
    this.shades = decoded(shades);
    this.leafAt = Int32Array.from(this.shades, (shade) => (shade ? leaves[next++] : -1));
    this.picture = element("canvas", { width: side, height: side });
  }

  listen() {
    const { canvas } = this;
    const at = ({ clientX, clientY }) => {
      const { left, top } = canvas.getBoundingClientRect();
      return [clientX - left, clientY - top];
    };
    const onwheel = (event) => {
      event.preventDefault();
      this.zoomBy(Math.exp(-event.deltaY / (event.deltaMode ? 15 : 400)), at(event));
    };
    this.root.addEventListener("wheel", onwheel, { passive: false });
    let [last, dragged] = [null, 0];
    canvas.onpointerdown = (event) => {
      [last, dragged] = [at(event), 0];
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointermove = (event) => {
      const now = at(event);
      if (!last) return this.show(now);
      dragged += Math.hypot(now[0] - last[0], now[1] - last[1]);
      this.pan(last[0] - now[0], last[1] - now[1]);
      last = now;
    };
    canvas.onpointerup = canvas.onpointercancel = () => (last = null);
    canvas.onpointerleave = () => (byId("tip").hidden = true);
    canvas.onclick = (event) => {
      const topic = dragged < 5 && this.topicAt(at(event));
      if (topic) this.choose(topic, false);
    };
    const keys = {
      "+": (byId("closer").onclick = () => this.zoomBy(1.7)),
      "-": (byId("farther").onclick = () => this.zoomBy(1 / 1.7)),
      0: (byId("whole").onclick = () => this.look(this.home)),
      "=": () => this.zoomBy(1.7),
      ArrowLeft: () => this.pan(-80, 0),
      ArrowRight: () => this.pan(80, 0),
      ArrowUp: () => this.pan(0, -80),
      ArrowDown: () => this.pan(0, 80),
    };
    this.root.onkeydown = (event) => {
      if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      canvas.focus(); // the titles are about to be replaced
      keys[event.key]();
    };
  }

  get scale() {
    return Math.min(this.root.clientWidth, this.root.clientHeight) * this.view.zoom;
  }

  // Between the map's square, from 0 to 1, and the pixels of the canvas.
  get frame() {
    const { scale, view, root } = this;
    const [left, top] = [root.clientWidth / 2 - view.x * scale, root.clientHeight / 2 - view.y * scale];
    return {
      scale,
      toScreen: (x, y) => [left + x * scale, top + y * scale],
      toMap: (x, y) => [(x - left) / scale, (y - top) / scale],
    };
  }

  look({ x, y, zoom }) {
    const within = (value, low, high) => Math.min(Math.max(value, low), high);
    this.view = { x: within(x, 0, 1), y: within(y, 0, 1), zoom: within(zoom, 1, DEEPEST_ZOOM) };
    byId("tip").hidden = true;
    this.redraw();
  }

  pan(right, down) {
    this.look({ ...this.view, x: this.view.x + right / this.scale, y: this.view.y + down / this.scale });
  }

  zoomBy(factor, around) {
    const { view } = this;
    const [x, y] = around ? this.frame.toMap(...around) : [view.x, view.y];
    const zoom = Math.min(Math.max(view.zoom * factor, 1), DEEPEST_ZOOM);
    const kept = view.zoom / zoom;
    this.look({ x: x + (view.x - x) * kept, y: y + (view.y - y) * kept, zoom });
  }

  redraw() {
    this.waiting ||= requestAnimationFrame(() => this.draw());
  }

  draw() {
    this.waiting = null;
    const { clientWidth: width, clientHeight: height } = this.root;
    if (!width) return;
    const { frame } = this;
    const isVisible = (place) => {
      const [x, y] = frame.toScreen(place.x, place.y);
      return x >= 0 && x <= width && y >= 0 && y <= height;
    };
    // The finest level whose titles have room.
    const most = Math.max((MOST_TITLES * width * height) / 7e5, 25);
    const visible = this.placed.map((level) => level.filter(isVisible));
    this.depth = Math.max(visible.findLastIndex(({ length }) => length <= 1.5 * most), 0);
    this.root.dataset.level = this.levels[this.depth].length;
    Object.assign(this.canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    const context = this.canvas.getContext("2d");
    context.scale(devicePixelRatio, devicePixelRatio);
    this.paint();
    if (this.side) this.drawCells(context, frame, width, height);
    if (!this.side || frame.scale / this.side >= ROUND_FROM) {
      for (const { x, y, leaf } of this.points.filter(isVisible)) {
        dot(context, ...frame.toScreen(x, y), this.points.length > 1000 ? 2.2 : 3.5, this.colours[leaf], 1);
      }
    }
    const wanted = visible[this.depth];
    const chosen = this.chosen?.x != null && isVisible(this.chosen) ? [this.chosen] : [];
    const found = this.found?.filter(isVisible) ?? wanted;
    this.entitle([...new Set([...chosen, ...found])], frame, most);
  }

  // A broad topic gives the hue, and the topic at the level on show varies it.
  paint() {
    const key = [this.depth, this.chosen, this.matches];
    if (this.painted?.every((part, index) => part === key[index])) return;
    this.painted = key;
    const broad = Math.min(Math.max(this.levels.findIndex(({ length }) => length >= 9), 0), this.depth);
    this.colours = this.paths.map((path, leaf) => {
      if (!isPresent(this.leaves[leaf])) return null;
      const own = this.depth > broad ? path[this.depth].id : 0;
      if (this.matches && !this.matches.has(this.leaves[leaf])) return [165, 170, 180, 0.25];
      const isChosen = this.chosen && path[this.chosen.depth] === this.chosen;
      const hue = 215 + 137.5 * path[broad].id + ((own * 29) % 71);
      return [...colourOf(hue, isChosen ? 0.36 : 0.5 + 0.045 * (own % 3)), isChosen || !this.chosen ? 1 : 0.45];
    });
    if (!this.side) return;
    const image = new ImageData(this.side, this.side);
    this.leafAt.forEach((leaf, cell) => {
      if (leaf < 0) return;
      image.data.set(this.colours[leaf], 4 * cell);
      image.data[4 * cell + 3] = this.colours[leaf][3] * (50 + 0.8 * this.shades[cell]);
    });
    this.picture.getContext("2d").putImageData(image, 0, 0);
  }

  drawCells(context, frame, width, height) {
    const { side } = this;
    const size = frame.scale / side;
    if (size < ROUND_FROM) return context.drawImage(this.picture, ...frame.toScreen(0, 0), frame.scale, frame.scale);
    const cellAt = (x, y) => frame.toMap(x, y).map((share) => Math.min(Math.max(Math.floor(share * side), 0), side - 1));
    const [[left, top], [right, bottom]] = [cellAt(0, 0), cellAt(width, height)];
    for (let y = top; y <= bottom; y++) {
      for (let x = left; x <= right; x++) {
        const shade = this.shades[y * side + x] / 255;
        if (!shade) continue;
        const middle = frame.toScreen((x + 0.5) / side, (y + 0.5) / side);
        dot(context, ...middle, size * (0.25 + 0.3 * shade), this.colours[this.leafAt[y * side + x]], 0.2 + 0.5 * shade);
      }
    }
  }

  // Larger topics come first, and a title that would cover another is left out.
  entitle(topics, frame, most) {
    const boxes = [];
    const { clientWidth, clientHeight } = this.root;
    for (const topic of topics) {
      const half = Math.min(3.7 * topic.title.length + 6, 120);
      const [across, down] = frame.toScreen(topic.x, topic.y);
      const x = Math.min(Math.max(across, half), clientWidth - half - (down < 120 ? 36 : 0)); // the buttons
      const y = Math.min(Math.max(down, 10), clientHeight - 10);
      if (boxes.length >= most) break;
      if (boxes.every((box) => Math.abs(box.x - x) > box.half + half || Math.abs(box.y - y) > 19)) {
        boxes.push({ topic, x, y, half });
      }
    }
    const focused = document.activeElement.topic;
    const titles = boxes.map(({ topic, x, y }) => {
      const className = topic === this.chosen ? "chosen" : "";
      const title = element("button", { topic, className, dir: "auto", onclick: () => this.choose(topic, false) }, topic.title);
      Object.assign(title.style, { left: `${x}px`, top: `${y}px` });
      return title;
    });
    const hadFocus = byId("titles").contains(document.activeElement);
    byId("titles").replaceChildren(...titles);
    if (hadFocus) (titles.find(({ topic }) => topic === focused) ?? this.canvas).focus({ preventScroll: true });
  }

  pointAt([x, y]) {
    const { toScreen } = this.frame;
    let [best, least] = [null, this.side ? 8 : 24];
    for (const point of this.points) {
      const [left, top] = toScreen(point.x, point.y);
      const distance = Math.hypot(left - x, top - y);
      if (distance < least) [best, least] = [point, distance];
    }
    return best;
  }

  topicAt(place) {
    const [x, y] = this.frame.toMap(...place).map((share) => Math.floor(share * this.side));
    const ofCell = x >= 0 && x < this.side ? this.leafAt[y * this.side + x] : -1;
    return this.paths[this.pointAt(place)?.leaf ?? ofCell]?.[this.depth];
  }

  show([x, y]) {
    const [tip, topic, point] = [byId("tip"), this.topicAt([x, y]), this.pointAt([x, y])];
    tip.hidden = !topic;
    if (!topic) return;
    tip.replaceChildren(point ? element("p", { dir: "auto" }, point.text) : "", note(`${topic.title} · ${counted(topic.size, "row")}`));
    Object.assign(tip.style, { left: `${x}px`, top: `${y}px` });
    const far = [x > this.root.clientWidth / 2, y > this.root.clientHeight / 2];
    tip.style.translate = far.map((is) => (is ? "calc(-100% - 10px)" : "10px")).join(" ");
  }

  mark(topic, follow) {
    this.chosen = topic;
    if (follow && topic.x !== null) this.look({ x: topic.x, y: topic.y, zoom: Math.min(0.2 / topic.reach, 10) });
    this.redraw();
  }

  // With no query, `found` is null.
  filter(found) {
    this.found = found?.filter(({ x }) => x !== null);
    const finest = this.levels.length - 1;
    // A broad topic lights up only if none of its parts does.
    const holding = new Set(found?.flatMap((topic) => pathTo(topic).slice(0, -1)));
    this.matches = found && new Set(found.filter((t) => !holding.has(t)).flatMap((t) => kinAt(t, finest)));
    this.chosen = null;
    this.look(this.home);
  }
}

function dot(context, x, y, radius, [red, green, blue, opacity], shade) {
  context.fillStyle = `rgb(${red} ${green} ${blue} / ${opacity * shade})`;
  context.beginPath();
  context.arc(x, y, radius, 0, 2 * Math.PI);
  context.fill();
}
