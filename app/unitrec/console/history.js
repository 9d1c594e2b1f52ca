// A user's own ratings: reading them, changing them, and the card that lists them.

import { pathOf } from "./api.js";
import { fill, h } from "./dom.js";
import { count, nameOf, number } from "./format.js";
import { searchBox } from "./search.js";
import { ratingControl } from "./stars.js";
import { card, complain, itemLink, note, pages, panel, row, toast } from "./widgets.js";

const MAX_PAGE = 10_000;
const MATCHES = 10;

/** Sends "change" after each write, whose `detail` says whether the item is newly rated. */
export class Ratings extends EventTarget {
  values = new Map(); // by item, oldest first

  constructor(api, user, scale) {
    super();
    Object.assign(this, { api, user, scale });
  }

  async read() {
    const all = [];
    let cursor;
    do {
      const page = await this.api.get("ratings", { user: this.user, limit: MAX_PAGE, cursor });
      all.push(...page.ratings);
      cursor = page.next_cursor;
    } while (cursor);
    all.sort((a, b) => Date.parse(a.timestamp) - Date.parse(b.timestamp));
    this.values = new Map(all.map(({ item, rating }) => [item, rating]));
  }

  control(item) {
    const rate = (rating) => this.#write(item, rating).catch(complain);
    return ratingControl(this.scale, nameOf(item), this.values.get(item.item), rate);
  }

  remover(item) {
    const label = `Remove the rating of ${nameOf(item)}`;
    const onclick = (event) => event.detail < 2 && this.#write(item).catch(complain);
    return h("button.plain.remove", { "aria-label": label, onclick }, "Remove");
  }

  async #write(item, rating) {
    const [pair, removed] = [{ user: this.user, item: item.item }, rating === undefined];
    if (removed) await this.api.write("DELETE", "ratings", { query: pair });
    else await this.api.write("POST", "ratings", { body: { ...pair, rating } });
    const added = !this.values.has(item.item);
    if (removed) this.values.delete(item.item);
    else this.values.set(item.item, rating);
    const name = nameOf(item);
    toast(removed ? `Removed the rating of ${name}.` : `Rated ${name} ${number(rating)}.`);
    this.dispatchEvent(new CustomEvent("change", { detail: added }));
  }
}

export function ratingsCard(api, ratings) {
  const [input, total] = [searchBox("Find an item to rate", { oninput }), h("span")];
  const known = new Map(); // a listing of ratings has no titles, so each is fetched when shown
  async function describe(id) {
    if (!known.has(id)) known.set(id, await api.get(pathOf("items", id)));
    return known.get(id);
  }
  const rated = pages(
    api,
    () => [...ratings.values.keys()].reverse(),
    async (id) => ratedRow(ratings, await describe(id).catch(() => ({ item: id }))),
    "Click the stars of any item to give the first.",
  );
  const found = panel(api, (signal) => matches(api, ratings, input.value.trim(), signal));
  function oninput() {
    rated.element.hidden = Boolean(input.value.trim());
    found.load();
  }
  const recount = () => fill(total, `${count(ratings.values.size, "rating")}, newest first.`);
  ratings.addEventListener("change", ({ detail: added }) => {
    if (added) rated.turnTo(0);
    else rated.load();
    found.load();
    recount();
  });
  recount();
  return card("Ratings", total, input, found.element, rated.element);
}

async function matches(api, ratings, q, signal) {
  if (!q) return null;
  const { items } = await api.get("items", { q, limit: MATCHES }, signal);
  if (!items.length) return note(`No items match “${q}”.`);
  return h(
    "ul.rows",
    items.map((item) => ratedRow(ratings, item)),
  );
}

function ratedRow(ratings, item) {
  const value = ratings.values.get(item.item);
  const rated = value !== undefined;
  const controls = h("div.line", ratings.control(item), rated && ratings.remover(item));
  return row(itemLink(item), rated && number(value), controls);
}
