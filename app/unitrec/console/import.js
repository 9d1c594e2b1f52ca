// Importing a file: a dry run first, and the import itself only when that is confirmed.

import { request } from "./api.js";
import { fill, h } from "./dom.js";
import { count, number } from "./format.js";
import { card, failure, heading, note, table } from "./widgets.js";

const KINDS = {
  ratings: "A user, an item and a rating in each row, and a timestamp if you have one.",
  users: "A user in each row. The other columns become features.",
  items: "An item in each row, with any of title, tags and available.",
};
// By query parameter: a label, an example or the choices, and whether only ratings take it.
const OPTIONS = {
  columns: ["Columns", "user=customer,item=2"],
  scale: ["Scale", "0:10", true],
  user: ["User, if no column has one", "ann", true],
  dates: ["Dates", ["dmy", "mdy", "ymd", "unix", "spreadsheet"], true],
  decimal: ["Decimal mark", ["point", "comma"], true],
  encoding: ["Encoding", "cp1251"],
  sheet: ["Sheet", "Sheet1"],
};

export async function importView(api) {
  await api.get("stats"); // so that a key is asked for before a file is chosen
  const [outcome, about, turn] = [h("div.outcome", { "aria-live": "polite" }), note(), api.turns()];
  const [zone, options] = [dropZone(check), optionFields()];
  const events = { onchange: check, onsubmit: (event) => event.preventDefault() };
  const form = h("form.card.stack", events, h("div", kindChoice(), about), zone.element, options);

  async function check() {
    const [signal, kind, file] = [turn(), form.elements.kind.value, zone.file()];
    about.textContent = KINDS[kind];
    for (const [name, [, , ratingsOnly]] of Object.entries(OPTIONS)) {
      form.elements[name].disabled = Boolean(ratingsOnly) && kind !== "ratings";
    }
    if (!file) return;
    const query = { ...Object.fromEntries(new FormData(form)), kind: null };
    const send = (more, signal) =>
      request("POST", `import/${kind}`, { query: { ...query, ...more }, body: file, signal });
    await attempt(`Checking ${file.name}…`, async () => {
      const report = await send({ dry_run: true, skip_invalid: true }, signal);
      return preview(kind, report, () => store(kind, report, send));
    });
  }
  async function store(kind, report, send) {
    form.inert = true;
    await attempt("Importing…", async () => {
      const stored = await send({ skip_invalid: report.skipped > 0 });
      zone.clear();
      for (const name in OPTIONS) form.elements[name].value = ""; // they described that file
      return receipt(kind, stored);
    });
    form.inert = false;
    outcome.querySelector("a")?.focus();
  }
  async function attempt(doing, work) {
    fill(outcome, card(doing, "", h("progress", { "aria-label": doing })));
    try {
      fill(outcome, await work());
    } catch (error) {
      if (error.name === "AbortError") return;
      fill(outcome, failure(error, check));
      options.open ||= error.code === "invalid_file";
    }
  }

  check();
  const title = heading(
    "Import",
    "The file is checked first. Nothing is stored until you confirm.",
  );
  return h("div.stack.narrow", title, form, outcome);
}

function kindChoice() {
  const choice = (value, at) =>
    h("label", h("input", { type: "radio", name: "kind", value, checked: !at }), value);
  const group = { role: "radiogroup", "aria-label": "What the file holds" };
  return h("div.segments", group, Object.keys(KINDS).map(choice));
}

function dropZone(ondropped) {
  const [input, name] = [h("input", { type: "file", onchange: take }), h("strong")];
  let file;
  function hold(given) {
    file = given;
    name.textContent = file?.name ?? "Drop a file here, or choose one";
    element.classList.remove("over");
  }
  function take() {
    hold(input.files[0] ?? file);
    input.value = ""; // or choosing the same file again, once corrected, would be no change
  }
  function ondragover(event) {
    event.preventDefault();
    element.classList.add("over");
  }
  function ondrop(event) {
    event.preventDefault();
    hold(event.dataTransfer.files[0] ?? file);
    ondropped();
  }
  const formats = note("CSV, TSV, JSON, JSON Lines, Parquet or xlsx, plain or gzipped");
  const events = { ondragover, ondrop, ondragleave: () => hold(file) };
  const element = h("label.drop", events, input, name, formats);
  hold();
  return { element, file: () => file, clear: () => hold() };
}

function optionFields() {
  const fields = Object.entries(OPTIONS).map(([name, [label, hint]]) => {
    if (!Array.isArray(hint))
      return h("label.field", label, h("input", { name, placeholder: hint }));
    const choices = [h("option", { value: "" }, "detect"), hint.map((each) => h("option", each))];
    return h("label.field", label, h("select", { name }, choices));
  });
  return h("details", h("summary", "Options"), h("div.fields", fields));
}

function preview(kind, report, confirm) {
  const { rows, stored, skipped, errors, columns, warnings } = report;
  const mapping = columns.map(({ position, name, field }) => [
    name ?? `Column ${position}`,
    field ? h("span.chip", field) : h("span.note", "not read"),
  ]);
  const label = `Import ${count(stored, kind.slice(0, -1))}`;
  const skipping = skipped ? `, skipping ${count(skipped, "bad row")}` : "";
  return card(
    "Dry run",
    `${count(rows, "row")} of ${report.format}: ${number(stored)} good, ${number(skipped)} bad.`,
    table(["Column", "Read as"], mapping),
    warnings.map((warning) => h("p.warning", warning)),
    skipped > 0 &&
      table(
        ["Bad row", "Why"],
        errors.map(({ at, message }) => [at, message]),
      ),
    skipped > errors.length && note(`And ${number(skipped - errors.length)} more.`),
    stored > 0 && h("button.primary", { onclick: confirm }, label + skipping),
  );
}

function receipt(kind, { stored, ignored, skipped }) {
  const sentences = [
    `Stored ${count(stored, kind.slice(0, -1))}.`,
    ignored && `${count(ignored, "row")} lost to a newer one.`,
    skipped && `Skipped ${count(skipped, "bad row")}.`,
  ];
  const [href, where] = kind === "ratings" ? ["#/", "overview"] : [`#/${kind}`, kind];
  const onward = h("a.button.primary", { href }, `See the ${where}`);
  return card("Imported", sentences.filter(Boolean).join(" "), onward);
}
