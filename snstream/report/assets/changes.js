// What the model's updates have done to its topics.

const EVENTS = {
  new: { title: "New", hue: 150, meaning: "Subjects that the earlier rows did not have.", done: "New" },
  split: { title: "Split", hue: 305, meaning: "Parts that have left an older topic.", done: "Split off" },
  grew: { title: "Growing", hue: 255, meaning: "Their share of the update’s rows was at least twice their usual one.", done: "Growing" },
  faded: { title: "Fading", hue: 50, meaning: "Their share of the update’s rows was at most half their usual one.", done: "Fading" },
  merged: { title: "Merged", meaning: "They have become part of another topic.", done: "Merged" },
};
const TRENDS_KEPT = 4;

function eventsOf({ changes, numbers, byKey }) {
  const events = changes.map(([update, level, id, kind, other, rows, title]) => {
    const [topic, partner] = [id, other].map((each) => byKey.get(`${level}.${each}`));
    return { update, depth: numbers.indexOf(level), id, kind, topic, other, partner, rows, title };
  });
  const order = ({ kind }) => Object.keys(EVENTS).indexOf(kind);
  const weight = ({ kind, topic, rows }) => (kind === "faded" ? (topic?.size ?? 0) : rows);
  return events.sort((a, b) => b.update - a.update || order(a) - order(b) || weight(b) - weight(a));
}

function changesView(page) {
  const { report, update, events } = page;
  const listed = new Set(page.listed);
  const item = ({ id, kind, topic, other, partner, rows, title }) => {
    const link = { split: " from ", merged: " into " }[kind];
    const own = topic ? page.link(topic) : usersText(title ?? `${capital(report.noun)} #${id}`);
    const names = element("span", {}, own, ...(link ? [aside(link), partner ? page.link(partner) : `#${other}, which has since merged`] : []));
    return element("li", {}, names, aside(counted(rows, kind === "grew" || kind === "faded" ? "new row" : "row")));
  };
  const groups = Object.entries(EVENTS).flatMap(([kind, { title, hue, meaning }]) => {
    const own = events.filter((event) => event.kind === kind && (!page.search || listed.has(event.topic)));
    const heading = element("h2", {}, swatch(hue ? vivid(hue) : grey()), `${title} `, aside(whole(own.length)));
    return own.length ? element("section", { className: kind }, heading, note(meaning), ...pagedList("events", own, item, 10)) : [];
  });
  const isOld = update <= report.updates - TRENDS_KEPT;
  return [
    ...(groups.length ? groups : [note(`In update ${update}, no ${report.noun} of this level${page.search ? " that the search finds" : ""} changed notably.`)]),
    isOld ? note(`Growing and fading are kept for the latest ${TRENDS_KEPT} updates only.`) : "",
  ];
}
