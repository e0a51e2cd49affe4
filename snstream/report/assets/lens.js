// A column of --by, as one number for each topic: to sort, filter and colour by.

const NAMED_VALUES = 8; // as many as colours can tell apart

// The topic's rows with each of the column's values; or the sum of a number, and its rows.
function countsOf(topic, column) {
  const counts = new Array(column.values?.length ?? 2).fill(0);
  for (const { entries } of topic.leaves) {
    const own = entries[column.index];
    for (let i = 0, place = 0; i < own.length; i += 2) counts[(place += own[i])] += own[i + 1] ?? NaN;
  }
  return counts;
}

const isPeriod = ({ kind }) => !["value", "tags", "mean"].includes(kind);
const valueName = ({ values }, place) => (values[place] ?? "(none)") || "(empty)";
const columnName = (column) => (isPeriod(column) ? `${column.column}, by ${column.kind}` : column.column);

// The places of the values that have rows. Numbers and periods rise, and others go by their rows.
function placesOf(column, counts) {
  const places = [...counts.keys()].filter((place) => counts[place]);
  if (isPeriod(column)) return places;
  const numbers = column.values.map((value) => (value === null || value === column.others ? Infinity : parseFloat(value)));
  const areNumbers = column.values.every((value, place) => numbers[place] === Infinity || Number(value) === numbers[place]);
  return places.sort((a, b) => (areNumbers ? numbers[a] - numbers[b] : counts[b] - counts[a]));
}

// With the `place` of a value, the number is that value's share. Without one it is the mean, the
// median period, or the share of the topic's commonest value.
class Lens {
  constructor(column, place = null) {
    Object.assign(this, { column, place, known: new Map() });
    this.isShare = place !== null || !(isPeriod(column) || column.kind === "mean");
    this.isMixed = this.isShare && place === null;
    const { column: name, kind } = column;
    if (place !== null) this.title = `${name}: ${valueName(column, place)}`;
    else this.title = this.isMixed ? `Commonest ${name}` : kind === "mean" ? `Mean ${name}` : `Median ${kind}${name === kind ? "" : ` of “${name}”`}`;
  }

  // The number is null where the topic has none.
  of(topic) {
    if (!this.known.has(topic)) this.known.set(topic, this.read(countsOf(topic, this.column), topic.size));
    return this.known.get(topic);
  }

  read(counts, size) {
    const { column } = this;
    const none = { number: null, text: "" };
    if (!size) return none;
    if (this.place !== null) return { number: counts[this.place] / size, text: percent(counts[this.place] / size) };
    if (this.isMixed) {
      const place = counts.indexOf(Math.max(...counts));
      return { place, number: counts[place] / size, text: `${valueName(column, place)} (${percent(counts[place] / size)})` };
    }
    if (column.kind === "mean") {
      const mean = counts[0] / counts[1];
      return Number.isFinite(mean) ? { number: mean, text: figure(mean) } : none;
    }
    let left = (size - counts.at(-1)) / 2;
    const middle = left > 0 ? counts.findIndex((count) => (left -= count) <= 0) : -1;
    return middle < 0 ? none : { number: middle, text: column.values[middle] };
  }

  textOf(number) {
    return this.isShare ? percent(number) : this.column.kind === "mean" ? figure(number) : this.column.values[number];
  }

  // The bounds are as typed, so a share's are in percent.
  admits(topic, least, most) {
    const { number } = this.of(topic);
    const typed = this.isShare ? Number((100 * number).toFixed(9)) : number;
    return number !== null && typed >= (least ?? -Infinity) && typed <= (most ?? Infinity);
  }

  // The highest first, and topics without a number last.
  sorted(topics) {
    const number = (topic) => this.of(topic).number ?? -Infinity;
    return [...topics].sort((a, b) => number(b) - number(a) || largestFirst(a, b));
  }
}
