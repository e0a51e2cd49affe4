// The table of one level's topics, which any of its columns can sort.

const compareText = new Intl.Collator(undefined, { numeric: true }).compare;

function tableColumns(page) {
  const { report, lens } = page;
  const ofLens = (each, index) => ({
    key: `by${index}`, title: each.title, isNumber: true, value: (topic) => each.of(topic).number, cell: (topic) => each.of(topic).text,
  });
  return [
    { key: "id", title: "#", isNumber: true, value: ({ id }) => id, rises: true },
    { key: "title", title: capital(report.noun), value: ({ name }) => name, rises: true, cell: (topic) => page.link(topic) },
    { key: "size", title: "Rows", isNumber: true, value: ({ size }) => size, cell: ({ size }) => whole(size) },
    ...report.by.map((column, index) => ofLens(lens?.column === column ? lens : page.lensOf(column, null), index)),
    { key: "terms", title: "Other typical words", value: (topic) => furtherTerms(topic).join(", "), rises: true },
  ];
}

function topicTable(page) {
  const { listed, state, lens, report } = page;
  const columns = tableColumns(page);
  const named = columns.find(({ key }) => key === state.sort?.replace("-", ""));
  const sorting = named ?? columns[lens ? 3 + lens.column.index : 2];
  const sign = !named || state.sort.startsWith("-") ? -1 : 1;
  const compare = (a, b) => (a === null) - (b === null) || sign * (typeof a === "string" ? compareText(a, b) : a - b);
  const values = new Map(listed.map((topic) => [topic, sorting.value(topic)]));
  const sorted = [...listed].sort((a, b) => compare(values.get(a), values.get(b)) || largestFirst(a, b));
  const classOf = ({ key, isNumber }) => (isNumber ? `${key} number` : key);
  const heading = (column) => {
    const rises = column === sorting ? sign < 0 : column.rises;
    const onclick = () => page.adjust({ sort: `${rises ? "" : "-"}${column.key}` });
    const ariaSort = column !== sorting ? null : sign > 0 ? "ascending" : "descending";
    return element("th", { className: classOf(column), ariaSort }, element("button", { id: `sort-${column.key}`, onclick }, column.title));
  };
  const row = (topic) => {
    const cells = columns.map((column) => element("td", { className: classOf(column) }, (column.cell ?? column.value)(topic)));
    const onclick = ({ target }) => void (target.closest("a") || page.open(topic));
    return element("tr", { topic, onclick }, ...cells);
  };
  const body = element("tbody", {});
  const table = element("table", {}, element("thead", {}, element("tr", {}, ...columns.map(heading))), body);
  return [table, paged(body, sorted, row, 200), listed.length ? "" : note(`No ${report.noun} of this level matches.`)];
}
