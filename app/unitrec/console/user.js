// One user: their timeline beside each model's recommendations.

import { pathOf } from "./api.js";
import { h } from "./dom.js";
import { someTypes, teaches } from "./events.js";
import { Filters } from "./filters.js";
import { readFits } from "./fits.js";
import { MODELS } from "./format.js";
import { History } from "./history.js";
import { listCards } from "./lists.js";
import { WHY_DECLARE, ratingScale } from "./scale.js";
import { timelineCard } from "./timeline.js";
import { features, heading, menu, note } from "./widgets.js";

export async function userView(api, id) {
  const filters = new Filters(api);
  const [user, stats, scale, types, fits, controls] = await Promise.all([
    api.get(pathOf("users", id)).catch(unlessNew),
    api.get("stats"),
    ratingScale(api),
    someTypes(api),
    readFits(api),
    filters.controls(),
  ]);
  // A store of ratings alone gets no click, since its first event would change its default model.
  const [tracks, rates] = [types.length || !stats.ratings, stats.ratings || !types.length];
  const history = new History(api, id, {
    scale: rates || scale.declared ? scale : null,
    clickType: tracks ? (types.includes("view") ? "view" : (types[0] ?? "view")) : null,
  });
  await history.read();

  const order = Object.keys(MODELS).filter((model) => model in fits);
  if (!tracks) order.sort((a, b) => (a === "next") - (b === "next"));
  const { cards, footnote } = listCards(
    api,
    history,
    filters,
    order.map((model) => fits[model]),
  );
  const about = user ? features(user) : "A new user, stored with their first rating or event.";
  const advice = [h("a", { href: "#/" }, "No scale is declared"), `. ${WHY_DECLARE}`];
  return [
    heading(
      id,
      about,
      tracks ? clickChoice(history, types) : note("Rate an item, and the lists change."),
    ),
    h("section.card.filters", { "aria-label": "Filters" }, controls),
    stats.ratings > 0 && !scale.declared && note(advice),
    h("div.columns.lists", timelineCard(api, history), cards),
    footnote,
    stats.ratings > 0 && note("The figures in the lists are predicted ratings."),
  ];
}

function unlessNew(error) {
  if (error.code !== "not_found") throw error;
}

function clickChoice(history, types) {
  const own = history.events.map(({ type }) => type).filter(teaches);
  const choices = [...new Set([history.clickType, ...types, ...own])];
  const onchange = ({ target }) => (history.clickType = target.value);
  return h(
    "label.inline.note",
    "A click on an item is stored as this user’s",
    menu({ onchange }, choices),
  );
}
