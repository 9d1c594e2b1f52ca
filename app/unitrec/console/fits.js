// The models' fits, and panels that show what one answers or why it cannot.

import { note, panel } from "./widgets.js";

/** One model's entry in /v1/models. Sends "change" when it has a new fit or a new excuse. */
class Fit extends EventTarget {
  /** `wanted` is the revision at which the view was opened. */
  constructor(entry, wanted) {
    super();
    Object.assign(this, entry, { wanted });
  }

  /** Whether it lacks data that was there when the view was opened, as just after an import. */
  get behind() {
    return this.version === null || (this.revision < this.wanted && !this.error);
  }

  update(entry) {
    const changed = ["version", "idle", "error"].some((name) => this[name] !== entry[name]);
    Object.assign(this, entry);
    if (changed) this.dispatchEvent(new Event("change"));
  }
}

/** By model. They are followed only while behind, so that later refits move no list unasked. */
export async function readFits(api) {
  const { models, revision } = await api.get("models");
  const fits = Object.fromEntries(models.map((entry) => [entry.model, new Fit(entry, revision)]));
  api.poll(async () => {
    if (!Object.values(fits).some((fit) => fit.behind)) return;
    for (const entry of (await api.get("models")).models) {
      if (fits[entry.model]?.behind) fits[entry.model].update(entry);
    }
  });
  return fits;
}

export function answerPanel(api, fit, produce) {
  const answer = panel(api, async (signal) => {
    if (fit.version === null) return note(excuse(fit));
    return [await produce(signal), fit.behind && note("A newer fit is on its way.")];
  });
  fit.addEventListener("change", answer.load);
  return answer;
}

function excuse({ error, idle }) {
  return error ? `The fit failed: ${error}` : (idle ?? "Waiting for the first fit…");
}
