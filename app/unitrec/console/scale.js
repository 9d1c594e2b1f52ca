// The rating scale: guessing it while none is declared, and declaring it.

import { h } from "./dom.js";
import { MAX_STARS } from "./stars.js";
import { card, complain, toast } from "./widgets.js";

export const WHY_DECLARE = "Declaring the scale is how to make dislikes count.";

/** The declared scale or, with none, the usual one that holds the stored ratings. */
export async function ratingScale(api) {
  const { min, max } = await api.get("scale");
  if (min !== null) return { min, max, declared: true };
  const { bins } = await api.get("stats/distribution");
  const [lowest, highest] = [bins[0]?.min ?? 1, bins.at(-1)?.max ?? 5];
  if (highest > MAX_STARS || lowest < 0.5) return {};
  return { min: bins.some((bin) => bin.min % 1) ? 0.5 : 1, max: highest > 5 ? MAX_STARS : 5 };
}

/** `guess` fills the form. */
export function scaleCard(api, guess, ondeclared) {
  const field = (value) => h("input", { type: "number", step: "any", required: true, value });
  const [lowest, highest] = [field(guess.min), field(guess.max)];
  async function onsubmit(event) {
    event.preventDefault();
    const body = { min: lowest.valueAsNumber, max: highest.valueAsNumber };
    try {
      await api.write("PUT", "scale", { body });
      toast(`The scale is ${body.min} to ${body.max}.`);
      ondeclared();
    } catch (error) {
      complain(error);
    }
  }
  const fields = [h("label", "Lowest", lowest), h("label", "Highest", highest)];
  const why = `Without one, a low rating cannot be told from mild praise. ${WHY_DECLARE}`;
  const form = h("form.inline", { onsubmit }, fields, h("button", "Declare"));
  return h("div.advice", card("No scale is declared", why, form));
}
