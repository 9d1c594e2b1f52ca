// A file's first rows, with a menu above each column that says what it is.

import { fill, h } from "./dom.js";
import { menu, suggestions } from "./widgets.js";

// `other` is what any number of columns may be, beside the fields.
export const KINDS = {
  events: {
    required: ["user", "item"],
    about: "Views, orders and the like: a user and an item in each row.",
  },
  ratings: {
    required: ["user", "item", "rating"],
    about: "A user, an item and a rating in each row.",
  },
  items: {
    required: ["item"],
    other: "attribute",
    about: "An item in each row, with its title, tags or attributes.",
  },
  users: {
    required: ["user"],
    other: "feature",
    about: "A user in each row, with their features.",
  },
};
const LABELS = {
  time: "time of day",
  attributes: "attributes (JSON)",
  features: "features (JSON)",
};
const USUAL_TYPES = ["view", "click", "cart", "purchase"];

export class Sheet {
  element = h("div.stack.tight");
  edited = false; // until then the service chooses the columns, and can warn of its guesses
  #fields;
  #columns;
  #rows;
  #type;
  #onchange;

  /** From a reply of /v1/previews. */
  constructor({ kind, fields, columns, rows, type }, onchange) {
    const known = (field) => (!field || fields.includes(field) ? field : KINDS[kind].other);
    this.kind = kind;
    [this.#fields, this.#rows, this.#onchange] = [fields, rows, onchange];
    this.#columns = columns.map((column) => ({ ...column, field: known(column.field) }));
    this.#type = h("input", { list: "types", value: type ?? "view", onchange });
    this.#draw();
  }

  /** The number of the column that is read as the field, if there is one. */
  position(field) {
    return this.#columns.find((column) => column.field === field)?.position;
  }

  /** Whether it is a log with titles, which are stored apart from its rows. */
  get hasTitles() {
    return !KINDS[this.kind].other && Boolean(this.position("title"));
  }

  /** The import's options for what the menus say. */
  get query() {
    const type = this.#needsType ? this.#type.value.trim() : null;
    if (!this.edited) return { type };
    const { other } = KINDS[this.kind];
    const fields = this.#fields.filter((field) => other || field !== "title");
    const named = fields.map((field) => `${field}=${this.position(field) ?? ""}`);
    const others = this.#columns
      .filter(({ field }) => other && field === other)
      .map(
        ({ name, position }) => `${name?.replace(/[,=]/g, " ") ?? `column${position}`}=${position}`,
      );
    if (this.kind === "items") return { columns: named.join(), attributes: others.join() };
    return { columns: [...named, ...others].join(), type };
  }

  get #needsType() {
    return this.kind === "events" && !this.position("type");
  }

  #choose(columns, field) {
    if (field !== KINDS[this.kind].other) {
      for (const column of this.#columns) if (column.field === field) column.field = null;
    }
    for (const column of columns) column.field = field;
    this.edited = true;
    this.#draw();
    this.#onchange();
  }

  #draw() {
    const { other } = KINDS[this.kind];
    const fields = [...this.#fields, other].filter(Boolean);
    const choices = [["", "not read"], ...fields.map((field) => [field, LABELS[field]])];
    const cell = (tag, { field }, ...content) => h(field ? `${tag}.read` : tag, ...content);
    const heads = this.#columns.map((column) => {
      const name = column.name ?? `Column ${column.position}`;
      const onchange = ({ target }) => this.#choose([column], target.value || null);
      const choice = menu({ "aria-label": `Read ${name} as`, onchange }, choices, column.field);
      return cell("th", column, { scope: "col" }, choice, h("div", name));
    });
    const rows = this.#rows.map((row) =>
      h(
        "tr",
        row.map((text, at) => cell("td", this.#columns[at], { title: text }, text)),
      ),
    );
    const unread = this.#columns.filter(({ field, name }) => !field && name);
    const readAll = { type: "button", onclick: () => this.#choose(unread, other) };
    const { scrollLeft = 0 } = this.element.firstChild ?? {};
    fill(
      this.element,
      h("div.sheet", h("table", h("thead", h("tr", heads)), h("tbody", rows))),
      this.#needsType &&
        h(
          "label.inline",
          "Each row is an event of the type",
          this.#type,
          suggestions("types", USUAL_TYPES),
        ),
      other &&
        unread.length > 0 &&
        h("div", h("button", readAll, `Read the other columns as ${other}s`)),
    );
    this.element.firstChild.scrollLeft = scrollLeft;
  }
}
