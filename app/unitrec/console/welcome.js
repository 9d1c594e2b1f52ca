// What a service without ratings or events shows.

import { key } from "./api.js";
import { h } from "./dom.js";
import { card, heading } from "./widgets.js";

function command() {
  const ratings = [
    '{"user": "ann", "item": "x", "rating": 2}',
    '{"user": "ann", "item": "y", "rating": 4}',
    '{"user": "bob", "item": "x", "rating": 1}',
  ];
  const parts = [
    `curl ${new URL("v1/ratings", location)}`,
    key.get() && '-H "Authorization: Bearer $UNITREC_API_KEY"',
    "-H 'Content-Type: application/json'",
    `-d '[${ratings.join(",\n       ")}]'`,
  ];
  return parts.filter(Boolean).join(" \\\n  ");
}

export const welcome = () =>
  h(
    "div.stack.narrow",
    heading(
      "No ratings or events yet",
      "Add some, and the models fit by themselves. This page follows.",
    ),
    card(
      "Import a file",
      "Orders, clicks or ratings, as CSV, JSON, Parquet or Excel, with a user and an item in each row.",
      h("a.button.primary", { href: "#/import" }, "Choose a file"),
    ),
    card(
      "Or post ratings",
      "From these three, the service predicts that bob would rate y a 2.",
      h("pre", command()),
    ),
    card(
      "Or look around first",
      "The demo serves a generated shop from a throwaway database.",
      h("pre", "unitrec demo --port 8001"),
    ),
  );
