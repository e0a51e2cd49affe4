// The tree of topics. A branch is drawn when it is first opened; during a search it lists the matches.

const MOST_MATCHES = 100;
const FEW_ROOTS = 6; // fewer start open

class TopicTree {
  constructor({ levels, tree }, choose) {
    byId("branches").hidden = !tree;
    Object.assign(this, { choose, roots: levels[0].filter(isPresent).sort(largestFirst) });
    this.filter(null);
  }

  item(topic, opens = true) {
    const name = element("button", { dir: "auto", title: topic.title, onclick: () => this.choose(topic) }, topic.title);
    const line = element("div", { className: "line" }, name, note(whole(topic.size)));
    const node = element("li", { topic }, line);
    if (opens && partsOf(topic).length) {
      const onclick = () => this.open(node, node.toggle.ariaExpanded === "false");
      node.toggle = element("button", { className: "toggle", ariaLabel: `Parts of ${topic.title}`, ariaExpanded: "false", onclick });
      line.prepend(node.toggle);
    }
    return node;
  }

  open(node, wanted) {
    node.parts ??= node.appendChild(element("ul", {}, ...partsOf(node.topic).map((part) => this.item(part))));
    node.parts.hidden = !wanted;
    node.toggle.ariaExpanded = String(wanted);
  }

  mark(topic) {
    const [list, path] = [byId("tree"), pathTo(topic)];
    list.querySelector(".chosen")?.classList.remove("chosen");
    let node = [...list.children].find((item) => item.topic === (this.searching ? topic : path[0]));
    while (node?.toggle && partsOf(node.topic)[0].depth <= topic.depth) {
      this.open(node, true);
      node = [...node.parts.children].find((item) => path.includes(item.topic));
    }
    if (!node) return;
    node.firstChild.classList.add("chosen");
    // Only the list scrolls, and not the page.
    const top = node.offsetTop - list.scrollTop;
    if (top < 0 || top > list.clientHeight - 30) list.scrollTop = node.offsetTop - list.clientHeight / 2;
  }

  filter(found) {
    this.searching = Boolean(found);
    const shown = found ? found.slice(0, MOST_MATCHES) : this.roots;
    byId("tree").replaceChildren(...shown.map((topic) => this.item(topic, !found)));
    if (shown.length < FEW_ROOTS) for (const node of byId("tree").children) if (node.toggle) this.open(node, true);
    byId("found").textContent = found ? `${whole(found.length)} found` : "From broad to fine";
  }
}
