// The store's events: their types, their number over time, and what is trending.

import { stacked } from "./charts.js";
import { h } from "./dom.js";
import { count, day, moment, number } from "./format.js";
import { itemLink, itemRow, note, ranking } from "./widgets.js";

const RESERVED = ["dismiss", "shown"];
const SAMPLE = 200; // events
const COLOURS = 6; // as many as overview.css has
const TRENDING = 5;
const HOUR = 3_600;
const DAY = 24 * HOUR;

export const teaches = (type) => !RESERVED.includes(type);

/** Those that teach the models. A sample is asked first, since counting all events is slow. */
export async function someTypes(api) {
  const { events, next_cursor } = await api.get("events", { limit: SAMPLE });
  const sampled = events.map(({ type }) => type).filter(teaches);
  if (sampled.length || !next_cursor) return sampled;
  return Object.keys((await api.get("stats/events")).types).filter(teaches);
}

export async function eventsOverTime(api, signal) {
  const stats = await api.get("stats/events", {}, signal);
  const { types, periods, counted, period_seconds: seconds } = stats;
  if (!periods.length) return note("There are no events.");
  const byCount = Object.keys(types).sort((a, b) => types[b] - types[a]);
  const groups = byCount.slice(0, COLOURS - 1).map((type) => [type]);
  if (byCount.length >= COLOURS) groups.push(byCount.slice(COLOURS - 1));
  const series = groups.map((group) => (group[1] ? count(group.length, "other type") : group[0]));
  const tally = (counts, group) =>
    group.reduce((sum, type) => sum + (Object.hasOwn(counts, type) ? counts[type] : 0), 0);

  const stacks = periods.map(({ start, counts }) => ({
    label: tick(start, seconds * periods.length),
    words: (seconds < DAY ? moment : day)(start),
    counts: groups.map((group) => tally(counts, group)),
  }));
  const legend = groups.map((group, at) =>
    h(`li.series-${at}`, series[at], " ", h("strong", number(tally(types, group)))),
  );
  const period = seconds % DAY ? count(seconds / HOUR, "hour") : count(seconds / DAY, "day");
  const about = `Each bar is ${period}, from ${stacks[0].words} (UTC).`;
  const partial = counted < tally(types, byCount) && ` They count a sample of ${number(counted)}.`;
  return [h("ul.legend", legend), stacked(about, series, stacks), note(about, partial)];
}

/** `span` is the length of the axis, in seconds. */
function tick(timestamp, span) {
  const date =
    span > 300 * DAY ? { month: "short", year: "numeric" } : { day: "numeric", month: "short" };
  const parts = span > 3 * DAY ? date : { weekday: "short", hour: "2-digit", minute: "2-digit" };
  return new Date(timestamp).toLocaleString("en-GB", { ...parts, timeZone: "UTC" });
}

export async function trending(api, signal) {
  const { items } = await api.query("trending", { n: TRENDING, details: true }, signal);
  const rows = items.map((item) => {
    const facts = [...item.tags.slice(0, 2), `${number(item.support)} events and ratings`];
    return itemRow(item, itemLink(item), null, note(facts.join(" · ")));
  });
  return ranking(rows, "Nothing yet.");
}
