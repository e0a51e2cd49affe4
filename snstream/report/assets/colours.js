// The colour of each topic: by its theme, by a column, or by what an update did to it.

const darkness = matchMedia("(prefers-color-scheme: dark)");
const HUES = [255, 55, 150, 355, 305, 195, 95, 25];

// From Oklab's lightness, chroma and hue (Ottosson, 2020) to red, green and blue.
function oklch(lightness, chroma, hue) {
  const [a, b] = [Math.cos, Math.sin].map((part) => chroma * part((hue * Math.PI) / 180));
  const [l, m, s] = [[0.39634, 0.2158], [-0.10556, -0.06385], [-0.08948, -1.29149]].map(
    ([ofA, ofB]) => (lightness + ofA * a + ofB * b) ** 3,
  );
  const linear = [
    4.07674 * l - 3.30771 * m + 0.23097 * s,
    -1.26844 * l + 2.60976 * m - 0.34132 * s,
    -0.0042 * l - 0.70342 * m + 1.70761 * s,
  ];
  return linear.map((value) => Math.round(255 * within(value, 0, 1) ** (1 / 2.2)));
}

const vivid = (hue, lighter = 0) => oklch((darkness.matches ? 0.75 : 0.61) + lighter, 0.155, hue);
const grey = () => (darkness.matches ? [84, 92, 108] : [186, 191, 201]);
const ramp = (share) => oklch(darkness.matches ? 0.48 + 0.4 * share : 0.8 - 0.36 * share, 0.08 + 0.11 * share, darkness.matches ? 265 + 170 * share : 95 - 150 * share);

// Hues go round the map's middle, and neighbours differ in lightness. A part varies its theme's.
function giveHues({ themes, levels }) {
  const turn = ({ x, y }) => Math.atan2(y - 0.5, x - 0.5);
  [...themes].sort((a, b) => turn(a) - turn(b)).forEach((theme, rank) => {
    const swing = themes.length > 12 ? [0, 38, -22][rank % 3] : 0;
    Object.assign(theme, { hue: 20 + (360 * rank) / themes.length + swing, lighter: rank % 2 ? 0.04 : -0.04 });
  });
  const { depth } = themes[0];
  for (const topic of levels.flat().filter((each) => each.depth !== depth)) {
    const theme = topic.leaves[0].path[depth];
    const turnBy = topic.depth > depth ? Math.sin(2.4 * topic.parent.children.indexOf(topic)) / (topic.depth - depth) : 0;
    const { hue, lighter } = topic.depth > depth ? topic.parent : theme;
    Object.assign(topic, { hue: hue + 16 * turnBy, lighter: lighter + 0.03 * turnBy });
  }
}

// Each scheme has `of`, for a topic's colour, and the nodes of a `legend`.
const byTheme = { of: (topic) => vivid(topic.hue, topic.lighter), legend: [] };
const keyed = (colour, text) => element("span", { className: "key" }, swatch(colour), usersText(text));

function byLens(lens, leaves) {
  const { column } = lens;
  if (lens.isMixed) {
    const named = [...column.rows.keys()].filter((place) => column.rows[place]).slice(0, NAMED_VALUES);
    const colourAt = (place) => (named.includes(place) ? vivid(HUES[named.indexOf(place)]) : grey());
    const present = placesOf(column, column.rows);
    const keys = present.filter((place) => named.includes(place)).map((place) => keyed(colourAt(place), valueName(column, place)));
    if (present.length > named.length) keys.push(keyed(grey(), "all others"));
    return { of: (topic) => colourAt(lens.of(topic).place), legend: [`${lens.title}:`, ...keys] };
  }
  // A few extreme topics must not make all others look alike.
  const numbers = leaves.map((leaf) => lens.of(leaf).number).filter((number) => number !== null).sort((a, b) => a - b);
  if (!numbers.length) return { of: grey, legend: [`${lens.title}: no row has one`] };
  const at = (share) => numbers[Math.round(share * (numbers.length - 1))];
  const [low, high] = lens.isShare ? [0, at(1)] : [at(0.02), at(0.98)];
  const stops = [0, 0.25, 0.5, 0.75, 1].map((share) => `rgb(${ramp(share)})`);
  const scale = styled(element("span", { className: "scale" }), { background: `linear-gradient(to right, ${stops})` });
  const of = (topic) => {
    const { number } = lens.of(topic);
    return number === null ? grey() : ramp(within((number - low) / (high - low || 1), 0, 1));
  };
  return { of, legend: [`${lens.title}${lens.isShare ? ", share of a topic’s rows" : ""}:`, element("span", { className: "key" }, lens.textOf(low), scale, lens.textOf(high))] };
}

function byEvent(events, depth) {
  const happened = new Map(events.toReversed().map(({ topic, kind }) => [topic, kind]));
  const of = (topic) => (happened.has(topic.path[depth]) ? vivid(EVENTS[happened.get(topic.path[depth])].hue) : grey());
  const kinds = Object.values(EVENTS).filter(({ hue }) => hue);
  return { of, legend: [...kinds.map(({ hue, title }) => keyed(vivid(hue), title)), keyed(grey(), "Steady")] };
}
