// The page's state lies in its address, so that Back, links and reloading all work. All else follows from it.

const VIEWS = { map: "Map", tiles: "Tiles", table: "Table", changes: "Changes", about: "About" };
const STATE = ["view", "topic", "q", "level", "by", "value", "least", "most", "sort", "update"];
const STEPS_REMEMBERED = 30;

function addressOf(state) {
  const given = STATE.filter((name) => (state[name] ?? "") !== "");
  return `#${new URLSearchParams(given.map((name) => [name, state[name]]))}`;
}

const numberIn = (text) => (text === null || text === "" || !Number.isFinite(Number(text)) ? null : Number(text));

class Page {
  constructor(report) {
    Object.assign(this, { report, lenses: new Map(), left: new Map(), state: {} });
    const has = { map: report.points.length, tiles: report.regions, changes: report.updates, table: true, about: true };
    this.views = Object.keys(VIEWS).filter((view) => has[view]);
    const open = (topic, follow) => this.open(topic, follow);
    this.atlas = has.map ? new Atlas(report, open) : null;
    this.tiles = has.tiles ? new Tiles(report, open) : null;
    this.listen();
    this.render();
  }

  // A step that Back undoes.
  go(changes, follow = true) {
    location.hash = addressOf({ ...this.state, ...changes });
    this.render(follow);
  }

  // A change that only refines the present step.
  adjust(changes) {
    location.replace(addressOf({ ...this.state, ...changes }));
    this.render();
  }

  open(topic, follow) {
    this.opener = document.activeElement;
    this.go({ topic: topic.key }, follow);
  }

  link(topic, ...content) {
    const href = addressOf({ ...this.state, topic: topic.key });
    const onclick = (event) => {
      if (event.ctrlKey || event.metaKey || event.shiftKey) return;
      event.preventDefault();
      this.open(topic);
    };
    return element("a", { href, onclick, topic, dir: content.length ? "ltr" : "auto" }, ...(content.length ? content : [topic.name]));
  }

  placeOf({ id, depth }) {
    const { noun, levels } = this.report;
    return `${capital(noun)} #${id}${levels.length > 1 ? ` on ${this.levelName(depth)}` : ""}`;
  }

  levelName(depth) {
    const { numbers, levels } = this.report;
    return `${numbers[depth] ? `level ${numbers[depth]}` : "the labels’ level"} (${counted(levels[depth].length, "topic")})`;
  }

  lensOf(column, place) {
    const key = `${column.index}.${place}`;
    if (!this.lenses.has(key)) this.lenses.set(key, new Lens(column, place));
    return this.lenses.get(key);
  }

  listen() {
    const [box, side] = [byId("search"), byId("side")];
    addEventListener("hashchange", () => void (location.hash !== this.shown && this.render(true, false, true)));
    byId("skip").onclick = () => byId(`view-${this.view}`).focus();
    darkness.onchange = () => this.render(false, true);
    box.oninput = () => this[this.search && !this.topic ? "adjust" : "go"]({ q: box.value, topic: null });
    box.onkeydown = (event) => {
      if (event.key !== "Enter" || event.isComposing || !this.results?.length) return;
      event.preventDefault();
      this.open(this.results[0]);
    };
    document.onkeydown = (event) => {
      const { key, target } = event;
      const step = { ArrowDown: 1, ArrowUp: -1 }[key];
      if (event.ctrlKey || event.metaKey || event.altKey) return;
      if (key === "/" && !target.matches("input")) {
        box.focus();
        box.select();
      } else if (key === "Escape" && (this.topic || this.search)) {
        this.go(this.topic ? { topic: null } : { q: null });
        if (this.opener?.closest("main") || this.opener?.id.startsWith("tile")) (byId(this.opener.id) ?? this.opener).focus();
      } else if (step && (target === box || target.matches("#side .topics a") || (!this.topic && side.contains(target)))) {
        const stops = [box, ...side.querySelectorAll(".topics a")];
        stops[Math.max(stops.indexOf(target), 0) + step]?.focus();
      } else return;
      event.preventDefault();
    };
  }

  // Whatever the address holds that this report lacks is passed over.
  read() {
    const { report } = this;
    const given = new URLSearchParams(location.hash.slice(1));
    const state = (this.state = Object.fromEntries(STATE.map((name) => [name, given.get(name)])));
    this.view = this.views.includes(state.view) ? state.view : this.views[0];
    this.topic = report.byKey.get(state.topic) ?? null;
    const depth = report.numbers.indexOf(numberIn(state.level));
    this.depth = depth < 0 || this.view === "tiles" ? report.inUse : depth;
    this.level = report.levels[this.depth];
    this.update = within(Math.round(numberIn(state.update) ?? report.updates), 1, report.updates);
    this.events = report.events.filter((event) => event.update === this.update && event.depth === this.depth);
    const [column, place] = [report.by[numberIn(state.by)], numberIn(state.value)];
    this.lens = column ? this.lensOf(column, column.values?.[place] === undefined ? null : place) : null;
    const query = state.q?.trim();
    if (query !== this.search?.typed) this.search = query ? new Search(report, query) : null;
    const bounds = [state.least, state.most].map(numberIn);
    this.isFiltered = Boolean(this.lens) && bounds.some((bound) => bound !== null);
    const passes = (topic) => !this.isFiltered || this.lens.admits(topic, ...bounds);
    this.results = this.search?.found.filter(passes);
    const found = this.search && new Set([...this.search.found, ...[...this.search.leaves].map(({ path }) => path[this.depth])]);
    this.listed = this.level.filter((topic) => passes(topic) && (!found || found.has(topic)));
    if (this.lens) this.scheme = byLens(this.lens, report.levels.at(-1));
    else this.scheme = state.by === "changes" ? byEvent(this.events, this.depth) : byTheme;
  }

  // With `anew` nothing that is drawn stays. `returning` is a step through the browser's history.
  render(follow = true, anew = false, returning = false) {
    const [before, isFirst, side] = [this.state, this.shown === undefined, byId("side")];
    const hadFocus = side.contains(document.activeElement);
    this.remember(anew);
    this.shown = location.hash;
    this.read();
    const earlier = (returning || (before.topic && !this.topic)) && this.left.get(addressOf(this.state));
    const changed = (...names) => anew || isFirst || names.some((name) => before[name] !== this.state[name]);
    const { topic, search, view } = this;
    if (byId("search").value !== (this.state.q ?? "")) byId("search").value = this.state.q ?? "";
    Object.assign(document.body.dataset, { view, side: topic ? "topic" : search ? "results" : "list", filtered: this.isFiltered });
    document.title = topic ? `${topic.name} · ${this.report.heading}` : this.report.heading;
    for (const name of Object.keys(VIEWS)) byId(name).hidden = name !== view;
    refill(byId("views"), ...this.views.map((name) => this.tab(name)));
    if (returning || !document.activeElement.matches("#controls input")) refill(byId("controls"), ...controlsOf(this));
    const views = { table: topicTable, changes: changesView, about: aboutView };
    if (views[view] && changed(...STATE.filter((name) => name !== "topic"))) {
      refill(byId(view), ...views[view](this));
      byId(view).scrollTop = 0;
    }
    for (const row of document.querySelectorAll("tbody tr")) row.classList.toggle("chosen", row.topic === topic);
    this.paint();
    document.querySelector("tr.chosen")?.scrollIntoView({ block: "nearest" });
    if (earlier) this.atlas?.look(earlier.sight);
    else if (follow && changed("topic", "q")) this.atlas?.lookAt(topic);
    if (!changed(...STATE.filter((name) => name !== "view" && name !== "sort"))) return;
    const list = topic ? topicPanel : search ? resultList : this.lens ? lensList : this.state.by === "changes" ? changeList : themeList;
    side.replaceChildren(...(earlier ? earlier.nodes : list(this, topic)));
    side.scrollTop = earlier ? earlier.scrollTop : 0;
    if (hadFocus || (topic && !isFirst && !anew && changed("topic"))) {
      const followed = earlier && [...side.querySelectorAll("a")].find((link) => link.topic.key === before.topic);
      (followed || side.querySelector("h2")).focus({ preventScroll: true });
    }
  }

  // A list comes back as it was left, and so does the map.
  remember(forgetting) {
    const { childNodes, scrollTop } = byId("side");
    if (forgetting || !childNodes.length) return this.left.clear();
    this.left.delete(addressOf(this.state));
    this.left.set(addressOf(this.state), { nodes: [...childNodes], scrollTop, sight: this.atlas?.view });
    if (this.left.size > STEPS_REMEMBERED) this.left.delete(this.left.keys().next().value);
  }

  tab(view) {
    const ariaCurrent = view === this.view ? "page" : null;
    return element("button", { id: `view-${view}`, ariaCurrent, onclick: () => this.go({ view }) }, VIEWS[view]);
  }

  // An open topic stands out from all else, whatever the search and the filter say.
  paint() {
    const { report, topic, search, scheme, view, depth } = this;
    const admitted = new Set(this.listed);
    const isLit = (leaf) => {
      if (topic) return leaf.path[topic.depth] === topic;
      return (!search || search.leaves.has(leaf)) && (!this.isFiltered || admitted.has(leaf.path[depth]));
    };
    const isNarrowed = search || this.isFiltered;
    if (view === "map") {
      const paints = report.leaves.map((leaf) => leaf.path && (isLit(leaf) ? [...scheme.of(leaf), 0.9] : [...grey(), 0.4]));
      const changedTopics = this.state.by === "changes" ? this.events.map((event) => event.topic).filter(Boolean) : null;
      this.atlas.show(paints, topic, topic ? null : (this.results ?? (isNarrowed ? this.listed : changedTopics)));
    }
    const cluster = topic?.leaves[0].path[report.inUse];
    if (view === "tiles") this.tiles.show((each) => (!isNarrowed || each === cluster || admitted.has(each) ? scheme.of(each) : grey()), cluster);
    const captions = {
      map: `${report.shading ? "The dots stand for all rows" : `Each dot is one of ${counted(report.points.length, "sampled row")}`}. Like rows lie close together. Zoom in for more titles.`,
      tiles: `Each tile is a ${report.noun}. Larger ones hold more rows, and like ones lie together.`,
      table: `${whole(this.listed.length)} of ${counted(this.level.length, report.noun)}. Click a heading to sort.`,
      changes: "The rows are counted as they were at that update.",
    };
    byId("legend").replaceChildren(...(scheme.legend.length && (view === "map" || view === "tiles") ? scheme.legend : [captions[view] ?? ""]));
  }
}

function start(report) {
  Object.assign(report, buildTopics(report), { noun: report.tree ? "topic" : "cluster", heading: document.title });
  report.events = eventsOf(report);
  report.by.forEach((column, index) => (column.index = index));
  giveHues(report);
  const { rows, skipped, levels, inUse, themes, noun } = report;
  const grouped = themes === levels[inUse] ? "" : `, which form ${counted(themes.length, "theme")}`;
  const left = skipped ? ` (${whole(skipped)} more had no usable vector)` : "";
  byId("facts").textContent = `${counted(rows - skipped, "row")}${left} in ${counted(levels[inUse].length, noun)}${grouped}`;
  new Page(report);
}

start(JSON.parse(byId("data").textContent));
