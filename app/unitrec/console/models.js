// The state of each model, and refitting them.

import { request } from "./api.js";
import { convergence } from "./charts.js";
import { h } from "./dom.js";
import { MODELS, age, duration, number } from "./format.js";
import { card, complain, note, table, toast } from "./widgets.js";

const COLUMNS = ["Model", "State", "Version", "Fitted", "Took", "Lag", "Rows"];
const REFIT_PAUSE_MS = 500;

/** A tone, a word for the state, and the reason for it if there is one. */
function stateOf(fit) {
  if (!fit) return ["off", "Switched off", "Add it to UNITREC_MODELS."];
  if (fit.error) return ["bad", "Failed", fit.error];
  if (fit.idle) return ["off", "Idle", fit.idle];
  if (fit.version === null) return ["warn", "No fit yet"];
  if (!fit.converged) return ["warn", "Not converged"];
  return fit.lag ? ["warn", "Catching up"] : ["good", "Up to date"];
}

export function modelTable(fits) {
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

export function curveCard(fits) {
  const fit = fits.find(({ trace }) => trace?.length);
  if (!fit) return card("Convergence", "The curve appears once lli or lli3d has a fit.");
  const about = `The squared corrections left after each iteration of ${fit.model}.`;
  return card("Convergence", about, convergence(fit.trace));
}

/** Each model is asked on its own, so that the bar moves as each one finishes. */
export function refitter(api, refresh) {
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
