// The overview: counts, charts and the state of each model.

import { request } from "./api.js";
import { convergence, histogram } from "./charts.js";
import { fill, h } from "./dom.js";
import { MODELS, age, count, duration, number } from "./format.js";
import { welcome } from "./welcome.js";
import { card, complain, failure, heading, note, panel, table, toast } from "./widgets.js";

const COLUMNS = ["Model", "State", "Version", "Fitted", "Took", "Lag", "Ratings"];
const REFIT_PAUSE_MS = 500;
const MAX_RECOUNTED = 100_000; // past this many ratings, the histogram is too costly to keep live

export async function overview(api) {
  if ((await api.get("stats")).ratings) return dashboard(api);
  const page = h("div.stack", welcome());
  let waiting = true;
  api.poll(async () => {
    const stats = waiting && (await api.get("stats").catch(() => null));
    if (!stats?.ratings) return;
    waiting = false;
    fill(page, await dashboard(api));
  });
  return page;
}

async function dashboard(api) {
  const [tiles, models, curve, outage] = [h("dl.tiles"), h("div"), h("div"), h("div")];
  const [turn, spread] = [api.turns(), panel(api, (signal) => distribution(api, signal))];
  let revision;
  async function refresh() {
    const signal = turn();
    try {
      const paths = ["stats", "scale", "models"];
      const [stats, scale, fits] = await Promise.all(paths.map((p) => api.get(p, {}, signal)));
      fill(tiles, counts(stats, scale));
      update(models, modelTable(fits.models));
      update(curve, curveCard(fits.models));
      fill(outage);
      const changed = stats.revision !== (revision ?? stats.revision); // a restore lowers it
      if (changed && stats.ratings <= MAX_RECOUNTED) spread.load();
      revision = stats.revision;
    } catch (error) {
      if (!signal.aborted) update(outage, failure(error));
    }
  }
  await refresh();
  api.poll(refresh);
  const refit = refitter(api, () => Promise.all([refresh(), spread.load()]));
  const onward = h("a", { href: "#/users" }, "Open a user");
  return [
    heading("Overview", h("span", onward, " to see recommendations."), refit),
    outage,
    tiles,
    card("Models", "They refit by themselves. Lag counts the revisions since a fit.", models),
    h(
      "div.columns",
      card("Distribution", "The number of ratings by value.", spread.element),
      curve,
    ),
  ];
}

/** What has not changed is left in place, so that it stays selected and is announced once. */
function update(parent, content) {
  if (!content.isEqualNode(parent.firstChild)) fill(parent, content);
}

function counts(stats, scale) {
  const tiles = {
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

/** A tone, a word for the state, and the reason for it if there is one. */
function stateOf(fit) {
  if (!fit) return ["off", "Switched off", "Add it to UNITREC_MODELS."];
  if (fit.error) return ["bad", "Failed", fit.error];
  if (fit.idle) return ["off", "Idle", fit.idle];
  if (fit.version === null) return ["warn", "No fit yet"];
  if (!fit.converged) return ["warn", "Not converged"];
  return fit.lag ? ["warn", "Catching up"] : ["good", "Up to date"];
}

function modelTable(fits) {
  const rows = Object.keys(MODELS).map((name) => {
    const fit = fits.find(({ model }) => model === name);
    const [tone, state, reason] = stateOf(fit);
    const figures = fit?.version
      ? [fit.version, age(fit.fitted_at), duration(fit.seconds), fit.lag, number(fit.ratings)]
      : Array(5).fill("–");
    return [
      h("strong", name),
      [h(`span.state.${tone}`, state), reason && note(reason)],
      ...figures,
    ];
  });
  return h("div.models", table(COLUMNS, rows));
}

function curveCard(fits) {
  const fit = fits.find(({ trace }) => trace?.length);
  if (!fit) return card("Convergence", "The curve appears once lli or lli3d has a fit.");
  const about = `The squared corrections left after each iteration of ${fit.model}.`;
  return card("Convergence", about, convergence(fit.trace));
}

/** Each model is asked on its own, so that the bar moves as each one finishes. */
function refitter(api, refresh) {
  const button = h("button.primary", { onclick }, "Refit now");
  const progress = h("progress", { "aria-label": "Models refitted", hidden: true });
  async function refit({ model }) {
    while ((await request("POST", "refit", { query: { model }, signal: api.signal })).accepted) {
      await new Promise((resolve) => setTimeout(resolve, REFIT_PAUSE_MS));
    }
    progress.value += 1;
  }
  async function onclick() {
    if (!progress.hidden) return;
    Object.assign(button, { textContent: "Refitting…", ariaDisabled: "true" });
    Object.assign(progress, { hidden: false, value: 0 });
    try {
      const { models } = await api.get("models");
      progress.max = models.length;
      const failed = (await Promise.allSettled(models.map(refit))).find(({ reason }) => reason);
      if (failed) throw failed.reason;
      toast("The fits are up to date.");
    } catch (error) {
      complain(error);
    }
    await refresh();
    Object.assign(button, { textContent: "Refit now", ariaDisabled: null });
    progress.hidden = true;
  }
  return h("div.actions", progress, button);
}
