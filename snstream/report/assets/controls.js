// The menus above a view: by which column, at which level, and for which update.

function controlsOf(page) {
  const { report, view, state, lens } = page;
  const choice = (name, title, choices, chosen, more) =>
    select(`choose-${name}`, title, choices, `${chosen ?? ""}`, (value) => page.go({ [name]: value, ...more }));
  const bound = (name, title) => {
    const input = element("input", { id: `choose-${name}`, type: "number", step: "any", value: numberIn(state[name]) ?? "" });
    input.oninput = () => page.adjust({ [name]: input.value });
    return element("label", {}, aside(title), input, lens.isShare ? aside("%") : "");
  };
  const unbounded = { least: null, most: null, sort: null };
  const ofChanges = view === "changes" || (state.by === "changes" && view !== "table");
  const controls = [];
  if (view === "about") return controls;
  if (view !== "changes" && (report.by.length || (report.updates && view !== "table"))) {
    const columns = report.by.map((column) => [`${column.index}`, columnName(column)]);
    const [title, none] = view === "table" ? ["Filter by", "nothing"] : ["Colour by", report.tree ? "theme" : report.noun];
    const more = report.updates && view !== "table" ? [["changes", "what changed"]] : [];
    const unfocused = { ...unbounded, value: null, topic: null };
    controls.push(choice("by", title, [["", none], ...columns, ...more], state.by, unfocused));
  }
  if (lens?.column.values && view !== "changes") {
    const { column } = lens;
    const values = placesOf(column, column.rows).map((place) => [`${place}`, valueName(column, place)]);
    controls.push(choice("value", isPeriod(column) ? capital(column.kind) : "Value", [["", isPeriod(column) ? "the median" : "the commonest"], ...values], lens.place, unbounded));
  }
  if (lens && view !== "changes" && (lens.isShare || !isPeriod(lens.column))) controls.push(bound("least", "From"), bound("most", "to"));
  if (ofChanges) {
    const updates = Array.from({ length: report.updates }, (_, ago) => [`${report.updates - ago}`, `${report.updates - ago}${ago ? "" : " (latest)"}`]);
    controls.push(choice("update", "Update", updates, page.update));
  }
  if (report.levels.length > 1 && view !== "tiles" && (view !== "map" || lens || ofChanges)) {
    const levels = report.numbers.map((number, depth) => [`${number}`, page.levelName(depth)]);
    controls.push(choice("level", "Detail", levels, report.numbers[page.depth]));
  }
  return controls;
}
