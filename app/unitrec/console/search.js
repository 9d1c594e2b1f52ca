// Finding a user or an item.

import { h } from "./dom.js";
import {
  chips,
  features,
  heading,
  itemLink,
  link,
  note,
  pager,
  panel,
  picture,
  table,
} from "./widgets.js";

const PAGE = 25;
const KINDS = {
  users: {
    title: "Users",
    about: "Open one to see their timeline and what each model recommends.",
    hint: "Search by id",
    columns: ["User", "Features"],
    cells: (user) => [link("users", user.user), features(user)],
  },
  items: {
    title: "Items",
    about: "Open one to see its attributes, its feedback and similar items.",
    hint: "Search by title or id",
    columns: ["Item", "Id", "Tags"],
    cells: (item) => [
      h(
        "div.pictured",
        picture(item),
        itemLink(item),
        !item.available && h("span.state.off", "Unavailable"),
      ),
      h("span.note", item.item),
      chips(item.tags),
    ],
  },
};

export const searchBox = (label, attributes) =>
  h("input", { type: "search", placeholder: label, "aria-label": label, ...attributes });

export async function searchView(api, kind, q = "") {
  const { title, about, hint, columns, cells } = KINDS[kind];
  const input = searchBox(hint, { value: q, "data-focus": true, oninput });
  let cursors = []; // of the pages up to the one shown
  const results = panel(api, async (signal) => {
    const [text, trail] = [input.value.trim(), cursors];
    const page = await api.get(kind, { q: text, limit: PAGE, cursor: trail.at(-1) }, signal);
    const back = trail.length ? trail.slice(0, -1) : null;
    const next = page.next_cursor && [...trail, page.next_cursor];
    const found = page[kind];
    return [
      found.length ? table(columns, found.map(cells)) : nothing(kind, text),
      kind === "users" && text && !found.some(({ user }) => user === text) && shortcut(text),
      pager(turnTo, back, next),
    ];
  });
  function turnTo(target) {
    cursors = target;
    results.load();
  }
  function oninput() {
    history.replaceState(null, "", `#/${kind}?${new URLSearchParams({ q: input.value })}`);
    turnTo([]);
  }
  return [heading(title, about), h("div.card.search", input, results.element)];
}

function nothing(kind, text) {
  if (text) return note(`No ${kind} match “${text}”.`);
  return note(`There are no ${kind} yet. `, h("a", { href: "#/import" }, "Import a file"), ".");
}

const shortcut = (id) =>
  note(
    link("users", id, `Open “${id}”`),
    ". An id that is new becomes a user with their first rating or event.",
  );
