// The tiles, for a model without a map. Where there are too many tiles to label, it names the regions and opens one at a time.

const MOST_LABELLED = 200;
const LINE_HEIGHT = 14.5;
const HEAD_HEIGHT = 21;

function placed(node, box) {
  const [left, top, width, height] = box.map((share) => `${100 * share}%`);
  Object.assign(node.style, { left, top, width, height });
  return node;
}

class ClusterMap {
  constructor({ clusters, regions, tree }, choose) {
    byId("legend").textContent = tree
      ? `The regions are the ${counted(regions.length, "topic")} of a broader cut. Click a name to open one.`
      : "Like clusters share a region. Larger tiles hold more rows.";
    this.headed = tree;
    this.clusters = clusters;
    this.crowded = clusters.length > MOST_LABELLED;
    this.root = byId("map");
    this.boxes = regions.map((region) => region.box);
    this.regions = regions.map((region, index) => this.makeRegion(region, index));
    this.tiles = clusters.map((cluster) => {
      const title = `#${cluster.id} ${cluster.labels.join(", ")} (${counted(cluster.size, "row")})`;
      const tile = element("div", { className: "tile", title, onclick: () => choose(cluster) });
      if (isPresent(cluster)) this.regions[cluster.region].firstChild.prepend(placed(tile, cluster.box));
      return tile;
    });
    this.root.append(...this.regions);
    byId("zoom").onclick = () => this.open(this.opened === null ? this.chosen.region : null);
    this.open(null);
    new ResizeObserver(() => this.labelTiles()).observe(this.root);
  }

  makeRegion({ box, terms }, index) {
    const node = placed(element("div", { className: "region" }, element("div", { className: "tiles" })), box);
    node.style.setProperty("--hue", (250 + index * 137.5) % 360); // the golden angle
    if (this.headed) {
      const name = terms.join(" · ") || `Topic ${index} of ${this.boxes.length}`;
      const onclick = () => this.open(this.opened === index ? null : index);
      node.append(element("button", { className: "branch", title: name, onclick }, name));
    } else if (this.crowded && terms.length) {
      node.append(element("div", { className: "region-name" }, terms.join("\n")));
    }
    return node;
  }

  open(region) {
    this.opened = region;
    this.root.classList.toggle("zoomed", region !== null);
    this.regions.forEach((node, index) => node.classList.toggle("opened", index === region));
    byId("zoom").textContent = region === null ? "Zoom to region" : "Show all regions";
    this.labelTiles();
  }

  labelTiles() {
    const { clientWidth, clientHeight } = this.root;
    for (const cluster of this.clusters.filter(isPresent)) {
      const tile = this.tiles[cluster.id];
      const inOpened = cluster.region === this.opened;
      if (tile.firstChild) tile.replaceChildren();
      if (this.crowded && !inOpened) continue;
      const [, , width, height] = inOpened ? [0, 0, 1, 1] : this.boxes[cluster.region];
      const across = (width * clientWidth - 6) * cluster.box[2];
      this.labelTile(tile, cluster, across, (height * clientHeight - 6 - this.headed * HEAD_HEIGHT) * cluster.box[3]);
    }
  }

  labelTile(tile, { labels: [first, ...others], terms, example }, width, height) {
    const small = width < 84 || height < 40;
    const lines = (text) => Math.ceil((text.length * (small ? 5.8 : 6.8)) / Math.max(width - 12, 1));
    let room = Math.floor((height - 8) / LINE_HEIGHT) - lines(first);
    const fitting = others.filter((text) => (room -= lines(text)) >= 0);
    tile.classList.toggle("small", small);
    tile.append(element("b", {}, first), ...fitting.map((text) => element("span", {}, text)));
    if (terms.length && room > lines(example)) tile.append(element("q", {}, example));
  }

  mark(cluster, follow) {
    for (const tile of this.root.querySelectorAll(".chosen, .near")) {
      tile.classList.remove("chosen", "near");
    }
    this.chosen = cluster;
    this.tiles[cluster.id].classList.add("chosen");
    for (const [id] of cluster.nearest) this.tiles[id].classList.add("near");
    if (follow && (this.crowded || this.opened !== null)) this.open(cluster.region);
  }

  filter(matches) {
    const ids = new Set(matches.map((cluster) => cluster.id));
    this.tiles.forEach((tile, id) => tile.classList.toggle("unmatched", !ids.has(id)));
    if (this.opened !== null) this.open(null);
  }
}
