// Each model's recommendations for one user.

import { fill, h } from "./dom.js";
import { answerPanel } from "./fits.js";
import { MODELS, count, decimal, inWords, nameOf, number } from "./format.js";
import { addressOf, card, itemRow, note } from "./widgets.js";

const SOURCES = {
  item_only: "This model knows nothing of this user, so these suit a typical one.",
  unlinked: "No chain of ratings joins this user to these items.",
};
const MAX_TAGS = 2;

/** A card for each fit, and a footnote on those that are hidden for having nothing to add. */
export function listCards(api, history, filters, fits) {
  const [answers, footnote] = [{}, h("div.footnote")];
  // Once lli and lli3d have agreed, they differ only while one is refitted ahead of the other.
  let agreed = false;
  const cards = fits.map((fit) => {
    const list = recommendations(api, history, filters, fit, (items) => {
      answers[fit.model] = JSON.stringify(
        items?.map(({ item, rating }) => [item, rating?.toFixed(2)]),
      );
      agreed ||= Boolean(answers.lli3d) && answers.lli3d === answers.lli;
      arrange();
    });
    for (const source of [history, filters]) source.addEventListener("change", list.load);
    fit.addEventListener("change", arrange);
    return card(fit.model, MODELS[fit.model], list.element);
  });
  function whyHidden({ model, version, idle }) {
    if (version === null) return idle && `${model} is idle. ${idle}`;
    const lli = fits.find((fit) => fit.model === "lli");
    if (model !== "lli3d" || !lli?.version) return null;
    if (!("lli" in answers && "lli3d" in answers)) return "lli3d is being compared with lli.";
    return agreed && "lli3d gives the same list as lli.";
  }
  function arrange() {
    const reasons = fits.map(whyHidden);
    cards.forEach((each, at) => (each.hidden = Boolean(reasons[at])));
    fill(
      footnote,
      reasons.map((reason) => reason && note(reason)),
    );
  }
  arrange();
  return { cards, footnote };
}

/** `onanswer` is told the items, or nothing if the query failed. */
function recommendations(api, history, filters, fit, onanswer) {
  let before; // the items last shown, so that newcomers can be marked
  return answerPanel(api, fit, async (signal) => {
    const query = { user: history.user, model: fit.model, explain: true, details: true };
    const asked = api.query("recommendations", { ...query, ...filters.query }, signal);
    const { items, source } = await asked.catch((error) => {
      if (!signal.aborted) onanswer();
      throw error;
    });
    onanswer(items);
    const rows = items.map((item) => recommendedRow(history, filters.names, fit.model, item));
    rows.forEach((each, at) => each.classList.toggle("new", before?.has(items[at].item) === false));
    before = new Set(items.map(({ item }) => item));
    if (!items.length) return note("Nothing is left to recommend.");
    return [SOURCES[source] && note(SOURCES[source]), h("ol.rows", rows)];
  });
}

/** `names` are those of the attributes to show. */
function recommendedRow(history, names, model, item) {
  const predicts = model !== "next"; // whose ratings are borrowed, and do not explain its order
  const shown = names.filter((name) => Object.hasOwn(item.attributes, name));
  const facts = [
    ...item.tags.slice(0, names.includes("tag") ? undefined : MAX_TAGS),
    ...shown.map((name) => `${name} ${inWords(item.attributes[name])}`),
    predicts && count(item.support, "rating"),
  ];
  const address = { href: addressOf("items", item.item), "aria-label": `Open ${nameOf(item)}` };
  const open = history.clickType && h("a.small", address, "Open");
  const reasons = item.because?.map(reasonOf).join(", ");
  const line = itemRow(
    item,
    history.clickable(item),
    predicts && decimal(item.rating),
    note(facts.filter(Boolean).join(" · ")),
  );
  line.append(
    h("p.note.because", reasons && `Because of ${reasons}`),
    h("div.line.controls", history.stars(item), h("span.actions", open, history.dismisser(item))),
  );
  return line;
}

const reasonOf = (reason) =>
  `${nameOf(reason)} (${reason.rating === null ? reason.type : `rated\u00a0${number(reason.rating)}`})`;
