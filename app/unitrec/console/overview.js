// The overview: counts, charts and the state of each model.

import { histogram } from "./charts.js";
import { fill, h } from "./dom.js";
import { eventsOverTime, trending } from "./events.js";
import { count, number } from "./format.js";
import { curveCard, modelTable, refitter } from "./models.js";
import { ratingScale, scaleCard } from "./scale.js";
import { welcome } from "./welcome.js";
import { card, failure, heading, note, panel } from "./widgets.js";

const MAX_RECOUNTED = 100_000; // past this many rows, a chart is too costly to keep live

/** The kinds of feedback that are stored, which decide the cards that the page has. */
const kindsOf = (stats) => ["events", "ratings"].filter((kind) => stats[kind]).join();
const redraw = () => dispatchEvent(new Event("outdated"));

export async function overview(api) {
  const stats = await api.get("stats");
  if (kindsOf(stats)) return dashboard(api, stats);
  api.poll(async () => kindsOf(await api.get("stats")) && redraw());
  return welcome();
}

async function dashboard(api, first) {
  const [tiles, models, curve, advice, outage] = [
    h("dl.tiles"),
    h("div"),
    h("div"),
    h("div"),
    h("div"),
  ];
  const charts = {
    events: first.events > 0 && panel(api, (signal) => eventsOverTime(api, signal)),
    ratings: first.ratings > 0 && panel(api, (signal) => distribution(api, signal)),
  };
  const turn = api.turns();
  let [revision, next, rising] = [first.revision];

  async function refresh(recount) {
    const signal = turn();
    try {
      const paths = ["stats", "scale", "models"];
      const [stats, scale, fits] = await Promise.all(paths.map((p) => api.get(p, {}, signal)));
      if (kindsOf(stats) !== kindsOf(first)) return redraw();
      update(tiles, ...counts(stats, scale));
      update(models, modelTable(fits.models));
      update(curve, curveCard(fits.models));
      fill(outage);
      if (scale.min !== null) fill(advice);
      else if (stats.ratings && !advice.firstChild) {
        fill(advice, scaleCard(api, await ratingScale(api), refresh));
      }
      for (const [kind, chart] of Object.entries(charts)) {
        const due = stats.revision !== revision && stats[kind] <= MAX_RECOUNTED;
        if (chart && (due || recount)) chart.load();
      }
      const before = next?.version;
      [revision, next] = [stats.revision, fits.models.find(({ model }) => model === "next")];
      if (next?.version !== before) rising?.load();
    } catch (error) {
      if (!signal.aborted) update(outage, failure(error));
    }
  }
  await refresh();
  api.poll(refresh);
  rising = panel(api, async (signal) => {
    if (!next) return note("This needs next. Add it to UNITREC_MODELS.");
    return next.version ? trending(api, signal) : note("This appears once next has a fit.");
  });

  const onward = h("span", h("a", { href: "#/users" }, "Open a user"), " to see recommendations.");
  const trends = card("Trending", "What is taken up most just now.", rising.element);
  const events = charts.events && card("Events", "Over time, by type.", charts.events.element);
  const spread =
    charts.ratings && card("Distribution", "Ratings by value.", charts.ratings.element);
  return [
    heading(
      "Overview",
      onward,
      refitter(api, () => refresh(true)),
    ),
    outage,
    tiles,
    advice,
    h("div.columns.leading", events || spread, trends),
    card("Models", "They refit by themselves. Lag counts the revisions since a fit.", models),
    spread && h("div.columns", events && spread, curve),
  ];
}

/** What has not changed is left in place, so that it stays selected and is announced once. */
function update(parent, ...content) {
  if (content.some((each, at) => !each.isEqualNode(parent.children[at]))) fill(parent, content);
}

function counts(stats, scale) {
  const tiles = {
    Events: number(stats.events),
    Ratings: number(stats.ratings),
    Users: number(stats.users),
    Items: number(stats.items),
    Scale: scale.min === null ? "Not set" : `${number(scale.min)} to ${number(scale.max)}`,
  };
  return Object.entries(tiles).map(([name, value]) => h("div.card", h("dt", name), h("dd", value)));
}

async function distribution(api, signal) {
  const paths = ["stats/distribution", "stats"];
  const [{ bins, counted }, stats] = await Promise.all(paths.map((p) => api.get(p, {}, signal)));
  if (!bins.length) return note("There are no ratings.");
  const partial = counted < stats.ratings && note(`Of the first ${count(counted, "rating")}.`);
  return [histogram(bins), partial];
}
