// What an import shows below the file: its progress, its dry run and its receipt.

import { h } from "./dom.js";
import { count, number } from "./format.js";
import { addressOf, card, table } from "./widgets.js";

const FEW_ERRORS = 3;

/** A card with a bar. `show` takes words, and the share that is done if that is known. */
export function progressCard(title) {
  const [bar, words] = [h("progress", { "aria-label": title }), h("span")];
  function show(text, share) {
    words.textContent = text;
    if (share === undefined) bar.removeAttribute("value");
    else bar.value = share;
  }
  /** A listener for an upload, after which the service does what `then` says. */
  const sending = (then) => (share) =>
    share < 1 ? show(`Sending the file: ${Math.floor(100 * share)}%`, share) : show(then);
  return { element: card(title, words, bar), show, sending };
}

export function dryRunCard(kind, report, onconfirm) {
  const { rows, stored, skipped, errors, warnings } = report;
  const label = `Import ${count(stored, kind.slice(0, -1))}`;
  const skipping = skipped ? `, skipping ${count(skipped, "bad row")}` : "";
  const bad = h(
    "details",
    { open: errors.length <= FEW_ERRORS },
    h("summary", skipped > errors.length ? `The first ${errors.length} bad rows` : "The bad rows"),
    table(
      ["Bad row", "Why"],
      errors.map(({ at, message }) => [at, message]),
    ),
  );
  return card(
    "Dry run",
    `${count(rows, "row")} of ${report.format}: ${number(stored)} good, ${number(skipped)} bad.`,
    warnings.map((warning) => h("p.warning", warning)),
    skipped > 0 && bad,
    stored > 0 && h("button.primary", { onclick: onconfirm }, label + skipping),
  );
}

/** `titled` counts the items that got a title, and `user` is one who has a list to show. */
export function receiptCard(kind, { stored, ignored, skipped }, { titled, user, failed }) {
  const sentences = [
    `Stored ${count(stored, kind.slice(0, -1))}.`,
    ignored &&
      `${count(ignored, "row")} ${kind === "ratings" ? "lost to a newer one" : "repeated another"}.`,
    skipped && `Skipped ${count(skipped, "bad row")}.`,
    titled && `Gave ${count(titled, "item")} a title.`,
  ];
  const onward = user
    ? [
        [addressOf("users", user), "See a user’s list"],
        ["#/", "See the overview"],
      ]
    : [
        ["users", "items"].includes(kind)
          ? [`#/${kind}`, `See the ${kind}`]
          : ["#/", "See the overview"],
      ];
  const links = onward.map(([href, text], at) => h(at ? "a" : "a.button.primary", { href }, text));
  return card(
    "Imported",
    sentences.filter(Boolean).join(" "),
    failed && h("p.warning", `The titles were not stored. ${failed.message}`),
    h("div.actions", links),
  );
}
