// A user's own ratings and events: reading them, changing them, and the controls for that.

import { h } from "./dom.js";
import { nameOf, newestFirst, number } from "./format.js";
import { ratingControl } from "./stars.js";
import { complain, itemLink, singleClick, toast } from "./widgets.js";

const MAX_PAGE = 10_000;

/** Sends "change" after each write, whose `detail` says whether the timeline has a new top. */
export class History extends EventTarget {
  ratings = new Map(); // by item
  events = []; // the latest, newest first
  hasOlderEvents = false;

  /** `scale` is null where nothing is rated, and `clickType` where a click is not tracked. */
  constructor(api, user, { scale, clickType }) {
    super();
    Object.assign(this, { api, user, scale, clickType });
  }

  async read() {
    await Promise.all([this.#readRatings(), this.#readEvents()]);
  }

  /** Ratings and events together, newest first. */
  get timeline() {
    return [...[...this.ratings.values()].reverse(), ...this.events].sort(newestFirst);
  }

  stars(item) {
    const rate = (rating) => this.#rate(item, rating).catch(complain);
    const value = this.ratings.get(item.item)?.rating;
    return this.scale && ratingControl(this.scale, nameOf(item), value, rate);
  }

  /** The item's name, a click on which is tracked as the user's own. */
  clickable(item) {
    if (!this.clickType) return itemLink(item);
    const onclick = singleClick(() => this.#track(item, this.clickType).catch(complain));
    return h("button.plain.name", { dir: "auto", onclick }, nameOf(item));
  }

  dismisser(item) {
    const label = `Not interested in ${nameOf(item)}`;
    return action("Not interested", label, () => this.#track(item, "dismiss"));
  }

  ratingRemover(item) {
    return action("Remove", `Remove the rating of ${nameOf(item)}`, () => this.#unrate(item));
  }

  /** Events are deleted by item and type, so it asks first where that is more than one. */
  eventRemover(item, type) {
    const { length } = this.events.filter((each) => each.item === item.item && each.type === type);
    const several = this.hasOlderEvents || length > 1;
    const question = `Remove every “${type}” of ${nameOf(item)} by this user?`;
    const remove = async () => (!several || confirm(question)) && this.#untrack(item, type);
    return action(several ? "Remove all" : "Remove", `Remove ${type} of ${nameOf(item)}`, remove);
  }

  async #readRatings() {
    let cursor;
    do {
      const page = await this.api.get("ratings", { user: this.user, limit: MAX_PAGE, cursor });
      for (const rating of page.ratings) this.ratings.set(rating.item, rating);
      cursor = page.next_cursor;
    } while (cursor);
  }

  async #readEvents() {
    const page = await this.api.get("events", { user: this.user, limit: MAX_PAGE });
    [this.events, this.hasOlderEvents] = [page.events, page.next_cursor !== null];
  }

  async #rate(item, rating) {
    const row = { user: this.user, item: item.item, rating };
    await this.api.write("POST", "ratings", { body: row });
    const before = this.ratings.get(item.item); // a changed rating stays under the pointer
    this.ratings.set(item.item, { ...row, timestamp: before?.timestamp ?? this.#now() });
    this.#changed(`Rated ${nameOf(item)} ${number(rating)}.`, !before);
  }

  async #unrate(item) {
    await this.api.write("DELETE", "ratings", { query: { user: this.user, item: item.item } });
    this.ratings.delete(item.item);
    this.#changed(`Removed the rating of ${nameOf(item)}.`, false);
  }

  async #track(item, type) {
    const row = { user: this.user, item: item.item, type, value: 1 };
    await this.api.write("POST", "events", { body: row });
    this.events.unshift({ ...row, timestamp: this.#now() });
    const done = type === "dismiss" ? "will not be recommended again" : `was tracked as “${type}”`;
    this.#changed(`${nameOf(item)} ${done}.`, true);
  }

  async #untrack(item, type) {
    await this.api.write("DELETE", "events", { query: { user: this.user, item: item.item, type } });
    this.events = this.events.filter((each) => each.item !== item.item || each.type !== type);
    this.#changed(`Removed “${type}” of ${nameOf(item)}.`, false);
  }

  /** For the page alone: the service dates a write by its own clock, which may be ahead. */
  #now() {
    const latest = Date.parse(this.timeline[0]?.timestamp) || 0;
    return new Date(Math.max(Date.now(), latest + 1)).toISOString();
  }

  #changed(message, added) {
    toast(message);
    this.dispatchEvent(new CustomEvent("change", { detail: added }));
  }
}

function action(text, label, act) {
  const onclick = singleClick(() => act().catch(complain));
  return h("button.plain.small", { "aria-label": label, onclick }, text);
}
