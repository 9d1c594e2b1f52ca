// One user: their ratings beside each model's recommendations.

import { answerPanel } from "./answers.js";
import { pathOf } from "./api.js";
import { h } from "./dom.js";
import { MODELS, count, decimal, nameOf } from "./format.js";
import { Ratings, ratingsCard } from "./history.js";
import { ratingScale } from "./stars.js";
import { card, features, heading, itemLink, note, row } from "./widgets.js";

const SOURCES = {
  item_only: "This user has no ratings, so these suit a typical one.",
  unlinked: "No chain of ratings joins this user to these items.",
};

export async function userView(api, id) {
  const [user, scale, { models }] = await Promise.all([
    api.get(pathOf("users", id)).catch(unlessNew),
    ratingScale(api),
    api.get("models"),
  ]);
  const ratings = new Ratings(api, id, scale);
  await ratings.read();
  const about = user ? features(user) : "A new user, stored with their first rating.";
  const lists = models.map((fit) => recommendations(api, ratings, fit));
  const hint = note("Figures are predicted ratings. Rate an item, and the lists change.");
  return [heading(id, about, hint), h("div.columns.lists", ratingsCard(api, ratings), lists)];
}

function unlessNew(error) {
  if (error.code !== "not_found") throw error;
}

function recommendations(api, ratings, fit) {
  let before; // the items last shown, so that newcomers can be marked
  const list = answerPanel(api, fit, async (signal) => {
    const query = { user: ratings.user, model: fit.model, explain: true };
    const { items, source } = await api.query("recommendations", query, signal);
    const rows = items.map((item) => recommendedRow(ratings, item));
    rows.forEach((each, at) => each.classList.toggle("new", before?.has(items[at].item) === false));
    before = new Set(items.map(({ item }) => item));
    if (!items.length) return note("Nothing is left to recommend.");
    return [SOURCES[source] && note(SOURCES[source]), h("ol.rows", rows)];
  });
  ratings.addEventListener("change", list.load);
  return card(fit.model, MODELS[fit.model], list.element);
}

function recommendedRow(ratings, item) {
  const reasons = item.because?.map(nameOf).join(", ");
  return row(
    itemLink(item),
    decimal(item.rating),
    h("div.line", ratings.control(item), note(count(item.support, "rating"))),
    reasons && h("p.note.because", `Because of ${reasons}`),
  );
}
