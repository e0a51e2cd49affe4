// The lists beside the map: the main themes, the results of a search, and topics by a column.

const FIRST_LISTED = 40;

// `more` is a second line. The bar shows the topic's size against `largest`.
function topicLine(page, topic, figures, more, largest) {
  const top = element("span", { className: "line" }, swatch(page.scheme.of(topic)), usersText(topic.name), aside(figures));
  const link = page.link(topic, top, more ? element("span", { className: "note second", dir: "auto" }, more) : "");
  return styled(element("li", {}, link), { "--share": `${largest ? (100 * topic.size) / largest : 0}%` });
}

function sizedList(page, topics, first, total) {
  const line = (topic) => {
    const parts = partsOf(topic).slice(0, 5).map(({ name }) => name);
    const more = parts.length ? parts.join(" · ") : furtherTerms(topic).join(", ") || (topic.leaves[0].examples[0]?.text ?? "");
    return topicLine(page, topic, `${whole(topic.size)} · ${percent(topic.size / (total || 1))}`, more, topics[0].size);
  };
  return pagedList("topics", topics, line, first);
}

function themeList(page) {
  const { themes, total, noun, tree, updates, events, inUse } = page.report;
  const latest = events.filter(({ update, depth }) => update === updates && depth === inUse);
  const told = Object.entries(EVENTS).map(([kind, { title }]) => [latest.filter((event) => event.kind === kind).length, title]);
  const news = told.filter(([count]) => count).map(([count, title]) => `${whole(count)} ${title.toLowerCase()}`).join(", ");
  const onclick = () => page.go({ view: "changes", update: null, level: null });
  return [
    element("h2", { tabIndex: -1 }, tree ? "Main themes" : `The largest ${noun}s`),
    note(`With their rows, and their share of all. Open one to read its texts${partsOf(themes[0]).length ? " and see its parts" : ""}.`),
    news ? element("button", { className: "news", onclick }, `In the latest update: ${news} ›`) : "",
    ...sizedList(page, themes, FIRST_LISTED, total),
  ];
}

function resultList(page) {
  const { search, report: { noun }, results } = page;
  const all = new Set(results);
  const line = (topic) => {
    const text = search.numbered ? page.placeOf(topic) : search.rowsIn(topic)[0]?.text;
    const above = topic.path.findLast((other) => other !== topic && all.has(other));
    const more = [above && `Part of “${above.name}”`, text ?? furtherTerms(topic).join(", ")];
    return topicLine(page, topic, counted(topic.size, "row"), more.filter(Boolean).join(" · "));
  };
  const heading = `${results.length ? counted(results.length, noun) : `No ${noun}`} found for “${search.typed}”`;
  const advice = `The search looks at titles, typical words, and the few texts and ids of each ${noun} that this page holds.`;
  return [
    element("h2", { tabIndex: -1 }, heading),
    !results.length ? note(advice) : search.unfinished ? note("None has that whole word. These have a word that begins so.") : "",
    results.length < search.found.length ? note(`The filter hides ${whole(search.found.length - results.length)} more.`) : "",
    ...pagedList("topics", results, line, FIRST_LISTED),
  ];
}

function changeList(page) {
  return [element("h2", { tabIndex: -1 }, `What update ${page.update} changed`), ...changesView(page)];
}

function lensList(page) {
  const { lens, listed, level, report: { noun } } = page;
  const line = (topic) => topicLine(page, topic, lens.of(topic).text, counted(topic.size, "row"));
  return [
    element("h2", { tabIndex: -1 }, lens.title),
    note(`${whole(listed.length)} of ${counted(level.length, noun)}, the ${lens.isShare ? "highest share" : isPeriod(lens.column) ? "latest" : "highest"} first.`),
    ...pagedList("topics", lens.sorted(listed), line, FIRST_LISTED),
  ];
}
