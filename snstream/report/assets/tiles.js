// The tiles of a model without a map. Where they are too many to label, one region opens at a time.

const LEAST_TILE_PIXELS = 5000; // for its label
const LINE_HEIGHT = 14.5;

function placed(node, box) {
  const [left, top, width, height] = box.map((share) => `${100 * share}%`);
  return styled(node, { left, top, width, height });
}

class Tiles {
  constructor({ levels, inUse, regions, noun }, open) {
    Object.assign(this, { regions, open, noun, clusters: levels[inUse], root: byId("tiles"), opened: null });
    new ResizeObserver(() => this.draw()).observe(this.root);
  }

  get isCrowded() {
    return this.clusters.length * LEAST_TILE_PIXELS > this.root.clientWidth * innerHeight;
  }

  show(colourOf, chosen) {
    if (this.isCrowded && chosen !== this.chosen) this.opened = chosen?.region ?? null;
    Object.assign(this, { colourOf, chosen });
    this.draw();
  }

  enter(region) {
    this.opened = region;
    this.draw();
    this.root.querySelector("button").focus();
  }

  draw() {
    if (!this.root.clientWidth || !this.colourOf) return;
    if (this.opened === null) return refill(this.root, ...this.regions.map((_, index) => this.region(index, this.regions[index].box)));
    const back = element("button", { className: "back", onclick: () => this.enter(null) }, "‹ All regions");
    refill(this.root, back, this.region(this.opened, [0, 0.06, 1, 0.94]));
  }

  region(index, box) {
    const isClosed = this.isCrowded && this.opened === null;
    const [width, height] = [box[2] * this.root.clientWidth, box[3] * this.root.clientHeight];
    const own = this.clusters.filter(({ region }) => region === index);
    const tiles = own.map((cluster) => {
      const tile = isClosed ? element("span", {}) : this.labelled(cluster, width * cluster.box[2], height * cluster.box[3]);
      tile.classList.add("tile");
      return styled(placed(tile, cluster.box), { "--own": `rgb(${this.colourOf(cluster)})` });
    });
    if (!isClosed) return placed(element("div", { className: "region" }, ...tiles), box);
    const name = element("b", { dir: "auto" }, this.regions[index].terms.join("\n") || counted(own.length, this.noun));
    return placed(element("button", { className: "region", onclick: () => this.enter(index) }, ...tiles, name), box);
  }

  labelled(cluster, width, height) {
    const isSmall = width < 84 || height < 40;
    const lines = (text) => Math.ceil((text.length * (isSmall ? 6.4 : 7.4)) / Math.max(width - 14, 1));
    let room = Math.floor((height - 12) / LINE_HEIGHT) - lines(cluster.name);
    const fitting = [counted(cluster.size, "row"), ...furtherTerms(cluster)].filter((text) => (room -= lines(text)) >= 0);
    const properties = { id: `tile-${cluster.id}`, title: `${cluster.name} (${counted(cluster.size, "row")})`, onclick: () => this.open(cluster) };
    const tile = element("button", properties, usersText(cluster.name, "b"), ...fitting.map((text) => usersText(text)));
    tile.classList.toggle("small", isSmall);
    tile.classList.toggle("chosen", cluster === this.chosen);
    return tile;
  }
}

// The first few that its title lacks.
function furtherTerms({ title, terms }) {
  const words = new Set(title.split(/,? /));
  return terms.filter((term) => !term.split(" ").every((word) => words.has(word))).slice(0, 4);
}
