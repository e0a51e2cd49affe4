// Every node is built here, and strings become text nodes: users' text is never parsed as markup.

const byId = (id) => document.getElementById(id);
const sum = (values) => values.reduce((total, value) => total + value, 0);
const within = (value, low, high) => Math.min(Math.max(value, low), high);
const whole = new Intl.NumberFormat("en").format;
const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
const capital = (word) => word[0].toUpperCase() + word.slice(1);

// Without a thousands separator below 10,000, so that a year looks like one.
const figure = new Intl.NumberFormat("en", {
  maximumSignificantDigits: 4, maximumFractionDigits: 1, roundingPriority: "morePrecision", useGrouping: "min2",
}).format;

// Only none and all are shown as 0% and 100%.
function percent(share) {
  if (share > 0 && share < 0.0005) return "<0.1%";
  if (share < 1 && share >= 0.9995) return ">99.9%";
  return `${(100 * share).toFixed((share > 0 && share < 0.1) || (share > 0.99 && share < 1) ? 1 : 0)}%`;
}

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function styled(node, properties) {
  for (const [name, value] of Object.entries(properties)) node.style.setProperty(name, value);
  return node;
}

const note = (text) => element("p", { className: "note" }, text);
const aside = (text) => element("span", { className: "note" }, text);
const usersText = (text, tag = "span") => element(tag, { dir: "auto" }, text);
const swatch = (colour) => styled(element("span", { className: "swatch" }), { background: `rgb(${colour})` });

function section(title, ...content) {
  return element("section", {}, element("h3", {}, title), ...content);
}

// `choices` are pairs of a value and its text.
function select(id, title, choices, chosen, onchange) {
  const options = choices.map(([value, text]) => element("option", { value, selected: value === chosen }, text));
  const node = element("select", { id, onchange: () => onchange(node.value) }, ...options);
  return element("label", {}, aside(title), node);
}

// Fills `list` with the first few of `items`, and returns a button that adds more.
function paged(list, items, make, first, step = 200) {
  const more = element("button", { className: "more" });
  const extend = (count) => {
    const added = items.slice(list.children.length, list.children.length + count).map(make);
    list.append(...added);
    more.hidden = list.children.length === items.length;
    more.textContent = `Show more (${whole(items.length - list.children.length)} left)`;
    return added;
  };
  more.onclick = () => {
    const [first] = extend(step);
    (first.querySelector("a, button") ?? Object.assign(first, { tabIndex: -1 })).focus();
  };
  extend(first);
  return more;
}

function pagedList(className, items, make, first) {
  const list = element("ul", { className });
  return [list, paged(list, items, make, first)];
}

// Whatever had the focus gets it back, if it is made again under the same id.
function refill(node, ...content) {
  const focused = node.contains(document.activeElement) && document.activeElement.id;
  node.replaceChildren(...content);
  if (focused) byId(focused)?.focus({ preventScroll: true });
}
