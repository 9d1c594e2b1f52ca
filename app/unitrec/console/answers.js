// A panel that shows what one model answers, or why it cannot.

import { note, panel } from "./widgets.js";

/** `fit` is the model's entry in /v1/models. Until it has a fit, the panel keeps looking. */
export function answerPanel(api, fit, produce) {
  const answer = panel(api, async (signal) => {
    if (fit.version !== null) return produce(signal);
    if (fit.error) return note(`The fit failed: ${fit.error}`);
    return note(fit.idle ?? "Waiting for the first fit…");
  });
  api.poll(async () => {
    const reply = fit.version === null && (await api.get("models").catch(() => null));
    const now = reply?.models?.find(({ model }) => model === fit.model);
    if (!now) return;
    fit = now;
    answer.load();
  });
  return answer;
}
