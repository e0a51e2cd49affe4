// The table. It sorts and searches all clusters, but draws only a page of them at a time.

const PAGE_ROWS = 200;
const compareText = new Intl.Collator(undefined, { numeric: true }).compare;

class ClusterTable {
  constructor(clusters, choose) {
    this.total = clusters.length;
    this.choose = choose;
    this.matches = [...clusters];
    this.body = document.querySelector("tbody");
    this.headings = [...document.querySelectorAll("th")];
    for (const heading of this.headings) heading.onclick = () => this.sortBy(heading.dataset.key);
    byId("more").onclick = () => this.extend();
    this.sortBy("size");
  }

  sortBy(key) {
    this.sign = key === this.key ? -this.sign : key === "size" ? -1 : 1;
    this.key = key;
    for (const heading of this.headings) {
      if (heading.dataset.key !== key) heading.removeAttribute("aria-sort");
      else heading.setAttribute("aria-sort", this.sign > 0 ? "ascending" : "descending");
    }
    this.filter(this.matches);
  }

  filter(matches) {
    const { key, sign } = this;
    const compare = (a, b) => (typeof a === "string" ? compareText(a, b) : a - b);
    const gapsLast = (a, b) => (a === null) - (b === null);
    this.matches = [...matches].sort(
      (a, b) => gapsLast(a[key], b[key]) || sign * compare(a[key], b[key]) || a.id - b.id,
    );
    byId("matches").textContent = `${whole(matches.length)} of ${whole(this.total)}`;
    byId("listing").scrollTop = 0;
    this.body.replaceChildren();
    this.extend();
  }

  extend() {
    const shown = this.body.rows.length;
    this.body.append(...this.matches.slice(shown, shown + PAGE_ROWS).map((c) => this.row(c)));
    byId("more").hidden = this.body.rows.length === this.matches.length;
    this.mark(this.chosen);
  }

  row(cluster) {
    const number = (text) => element("td", { className: "number" }, text);
    const onclick = () => this.choose(cluster);
    const onkeydown = (event) => void (event.key === "Enter" && onclick());
    return element(
      "tr",
      { tabIndex: 0, onclick, onkeydown },
      number(cluster.id),
      element("td", { dir: "auto" }, cluster.title),
      element("td", { dir: "auto", className: "note" }, cluster.others),
      element("td", { dir: "auto", className: "note" }, cluster.example),
      ...[whole(cluster.size), radians(cluster.spread), radians(cluster.gap)].map(number),
    );
  }

  mark(cluster) {
    this.chosen = cluster;
    [...this.body.rows].forEach((row, i) => row.classList.toggle("chosen", this.matches[i] === cluster));
  }
}
