// The controls for `where`, `max_per` and `repeat`.

import { fill, h } from "./dom.js";
import { complain, menu, suggestions } from "./widgets.js";

const OPERATORS = ["=", ["!=", "≠"], "<", ["<=", "≤"], ">", [">=", "≥"]];
const SAMPLE = 200; // items, whose attributes are suggested

const escaped = (text) => text.replace(/[\\|<>=!]/g, "\\$&");

/** Sends "change" when `query` has changed. */
export class Filters extends EventTarget {
  #api;
  #chosen = []; // each with its `option`, the `value` for that, the attribute's `name` and `words`
  #chips = h("div.chips");
  #values = new Map([["tag", new Set()]]); // seen in the sample, by name
  #repeat = h("input", { type: "checkbox", onchange: () => this.#changed() });

  constructor(api) {
    super();
    this.#api = api;
  }

  get query() {
    const of = (option) => this.#chosen.filter((f) => f.option === option).map((f) => f.value);
    const again = this.#repeat.checked && { repeat: "all", include_rated: true };
    return { where: of("where"), max_per: of("max_per"), ...again };
  }

  /** Of the attributes in use. */
  get names() {
    return [...new Set(this.#chosen.map(({ name }) => name))];
  }

  async controls() {
    for (const { tags, attributes } of (await this.#api.get("items", { limit: SAMPLE })).items) {
      for (const [name, given] of Object.entries({ tag: tags, ...attributes })) {
        if (!this.#values.has(name)) this.#values.set(name, new Set());
        for (const value of [given].flat()) this.#values.get(name).add(String(value));
      }
    }
    const names = [...this.#values.keys()].filter((name) => name !== "image");
    const repeat = h("label.inline", this.#repeat, "Include what they have had");
    return [suggestions("names", names), this.#whereForm(), this.#limitForm(), repeat, this.#chips];
  }

  #whereForm() {
    const values = h("span", { hidden: true });
    const suggest = () => fill(values, suggestions("values", this.#values.get(name.value) ?? []));
    const name = field("Attribute", { list: "names", placeholder: "tag", oninput: suggest });
    const operator = menu({ "aria-label": "Operator" }, OPERATORS);
    const value = field("Value", { list: "values", placeholder: "value" });
    const condition = () => {
      // A value that an item has is meant whole. In any other, a bar separates alternatives.
      const whole = this.#values.get(name.value)?.has(value.value);
      return {
        option: "where",
        name: name.value.trim(),
        value: escaped(name.value) + operator.value + (whole ? escaped(value.value) : value.value),
        words: `${name.value} ${operator.selectedOptions[0].text} ${value.value}`,
      };
    };
    return this.#form("Filter", condition, "Only", name, operator, value, values);
  }

  #limitForm() {
    const most = field("Most items", { type: "number", min: 1, value: 2 });
    const name = field("Per attribute", { list: "names", placeholder: "tag" });
    const limit = () => ({
      option: "max_per",
      name: name.value.trim(),
      value: `${name.value}:${most.valueAsNumber}`,
      words: `at most ${most.valueAsNumber} per ${name.value}`,
    });
    return this.#form("Limit", limit, "At most", most, "per", name);
  }

  #form(label, read, ...content) {
    const onsubmit = async (event) => {
      event.preventDefault();
      const filter = read();
      // Tried once here, so that a mistake is told once and not in place of every list.
      const tried = this.#api.query("recommendations", {
        user: "-",
        n: 1,
        [filter.option]: filter.value,
      });
      const refusal = await tried.then(
        () => null,
        (error) => error,
      );
      if (refusal?.code === "invalid_request") return complain(refusal);
      fill(document.querySelector("#toast"));
      form.reset();
      this.#chosen = [...this.#chosen.filter(({ value }) => value !== filter.value), filter];
      this.#changed();
    };
    const words = content.map((each) => (typeof each === "string" ? h("span", each) : each));
    const form = h("form.inline", { onsubmit }, words, h("button", label));
    return form;
  }

  #changed() {
    const chip = (filter) => {
      const onclick = () => {
        this.#chosen = this.#chosen.filter((each) => each !== filter);
        this.#changed();
      };
      return h(
        "button.chip",
        { "aria-label": `Remove ${filter.words}`, onclick },
        filter.words,
        " ×",
      );
    };
    fill(this.#chips, this.#chosen.map(chip));
    this.dispatchEvent(new Event("change"));
  }
}

const field = (label, attributes) =>
  h("input", { "aria-label": label, required: true, autocomplete: "off", ...attributes });
