// Shows the view that the address names: `#/users` lists them, and `#/users?id=ann` is one.

import { Api, key } from "./api.js";
import { fill, h } from "./dom.js";
import { importView } from "./import.js";
import { itemView } from "./item.js";
import { keyView } from "./key.js";
import { overview } from "./overview.js";
import { searchView } from "./search.js";
import { userView } from "./user.js";
import { failure, heading, note } from "./widgets.js";

const VIEWS = {
  "/": overview,
  "/users": (api, { id, q }) => (id ? userView(api, id) : searchView(api, "users", q)),
  "/items": (api, { id, q }) => (id ? itemView(api, id) : searchView(api, "items", q)),
  "/import": importView,
};
const main = document.querySelector("main");
const forget = document.querySelector("#forget");
let visit;

const unknown = async () => heading("No such page", h("a", { href: "#/" }, "Go to the overview"));

async function show(view, parameters) {
  visit?.abort();
  const { signal } = (visit = new AbortController());
  forget.hidden = !key.get();
  fill(document.querySelector("#toast"));
  main.replaceChildren(h("div.loading", note("Loading…")));
  const content = await view(new Api(signal), parameters).catch((error) => [
    heading("This page could not be shown"),
    failure(error, route),
  ]);
  if (signal.aborted) return;
  fill(main, content);
  document.title = `${main.querySelector("h1").textContent} · unitrec`;
  (main.querySelector("[data-focus]") ?? main).focus({ preventScroll: true });
}

function route() {
  const [, path, query] = location.hash.match(/^#?([^?]*)(.*)$/);
  for (const tab of document.querySelectorAll("nav a")) {
    tab.ariaCurrent = tab.hash === `#${path || "/"}` ? "page" : null;
  }
  const view = Object.hasOwn(VIEWS, path || "/") ? VIEWS[path || "/"] : unknown;
  show(view, Object.fromEntries(new URLSearchParams(query)));
}

addEventListener("hashchange", route);
addEventListener("outdated", route);
addEventListener("unauthorized", () => {
  const refused = Boolean(key.get());
  key.forget();
  show(keyView, { refused, done: route });
});
forget.addEventListener("click", () => {
  key.forget();
  route();
});
route();
