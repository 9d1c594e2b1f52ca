// Importing a file: a look at its first rows, a dry run, and the import when that is confirmed.

import { upload } from "./api.js";
import { fill, h } from "./dom.js";
import { dropZone } from "./dropzone.js";
import { dryRunCard, progressCard } from "./outcome.js";
import { KINDS, Sheet } from "./sheet.js";
import { store } from "./storing.js";
import { card, failure, heading, menu, note } from "./widgets.js";

const LOGS = ["ratings", "events"];
// By query parameter: a label, an example or the choices, and the kinds that take it, if not all.
const OPTIONS = {
  scale: ["Scale", "0:10", ["ratings"]],
  user: ["User, if no column has one", "ann", LOGS],
  dates: ["Dates", ["dmy", "mdy", "ymd", "unix", "spreadsheet"], LOGS],
  decimal: ["Decimal mark", ["point", "comma"], [...LOGS, "items"]],
  lists: ["Lists are parted by", ["bar", "comma", "semicolon", "space", "none"], ["items"]],
  missing: ["Words for an empty cell", "NA,-"],
  header: ["Has a header", ["yes", "no"]],
  encoding: ["Encoding", "cp1251"],
  sheet: ["Sheet", "Sheet1"],
};
const READING = ["header", "encoding", "sheet"]; // the options that change the first rows

export async function importView(api) {
  await api.get("stats"); // so that a key is asked for before a file is chosen
  const [outcome, about, top] = [h("div.outcome", { "aria-live": "polite" }), note(), h("div")];
  const [zone, options] = [dropZone(choose), optionFields(onoption)];
  const kinds = kindChoice(() => look(form.elements.kind.value));
  const details = h("div.stack", { hidden: true }, h("div.inline", kinds, about), top, options);
  const form = h(
    "form.card.stack",
    { onsubmit: (event) => event.preventDefault() },
    zone.element,
    details,
  );
  const [turn, nextFile] = [api.turns(), api.turns()];
  let [file, fileSignal, sheet, sent] = [];

  const given = (names) =>
    Object.fromEntries([...new FormData(form)].filter(([name]) => names.includes(name)));

  function choose(chosen) {
    // The options described the last file, unless this is the same one, corrected.
    if (chosen.name !== file?.name) form.reset();
    [file, fileSignal] = [chosen, nextFile()];
    details.hidden = false;
    look(form.elements.kind.value);
  }

  function onoption({ target }) {
    if (!sheet || READING.includes(target.name)) look(form.elements.kind.value);
    else check();
  }

  /** One at a time: the service reads a file to its end, and takes only two at once. */
  function send(path, query, signal, onsent) {
    const options = { query, signal: fileSignal, onsent };
    const start = () => (signal.aborted ? null : upload(path, file, options));
    sent = Promise.allSettled([sent]).then(start);
    return sent.finally(() => signal.throwIfAborted());
  }

  /** Shows progress, and then what `work` gives, unless a later attempt has begun. */
  async function attempt(title, retry, work) {
    const [signal, progress] = [turn(), progressCard(title)];
    fill(outcome, progress.element);
    const content = await work(signal, progress).catch((error) => {
      options.open ||= error.code === "invalid_file";
      return failure(error, retry);
    });
    if (!signal.aborted) fill(outcome, content);
  }

  function look(kind) {
    sheet = null;
    fill(top);
    attempt(
      `Reading ${file.name}`,
      () => look(kind),
      async (signal, progress) => {
        const query = { kind, ...given(READING) };
        sheet = new Sheet(await send("previews", query, signal, progress.sending("")), check);
        form.elements.kind.value = sheet.kind;
        about.textContent = KINDS[sheet.kind].about;
        for (const [name, [, , takers]] of Object.entries(OPTIONS)) {
          form.elements[name].disabled = takers?.includes(sheet.kind) === false;
        }
        fill(top, sheet.element);
        check();
      },
    );
  }

  function check() {
    const query = { ...given(Object.keys(OPTIONS)), ...sheet.query };
    const job = { file, sheet, query, reading: given(READING) };
    attempt(`Checking ${file.name}`, check, async (signal, progress) => {
      const lacking = KINDS[sheet.kind].required.filter(
        (field) => !sheet.position(field) && !query[field],
      );
      if (lacking.length) {
        return card(
          `Which column is the ${lacking.join(", and which the ")}?`,
          "Say so in the menu above it.",
        );
      }
      const [path, dry] = [`import/${sheet.kind}`, { ...query, dry_run: true, skip_invalid: true }];
      try {
        const report = await send(path, dry, signal, progress.sending("Checking every row…"));
        return dryRunCard(sheet.kind, report, () => goAhead(job, report));
      } catch (error) {
        if (error.code !== "invalid_file" || sheet.edited) throw error;
        options.open = true;
        return failure(error, insist, "Read it as shown");
      }
    });
  }

  /** Where the service will not guess, it is told the columns that the menus show. */
  function insist() {
    sheet.edited = true;
    check();
  }

  async function goAhead(job, report) {
    form.inert = true;
    await attempt(`Importing ${file.name}`, check, async (_, progress) => {
      const receipt = await store(job, report, progress);
      [file, details.hidden] = [null, true];
      zone.clear();
      return receipt;
    });
    form.inert = false;
    outcome.querySelector("a, button")?.focus();
  }

  return [
    heading("Import", "The file is checked first. Nothing is stored until you confirm."),
    form,
    outcome,
  ];
}

function kindChoice(onchange) {
  const choice = (value) => h("label", h("input", { type: "radio", name: "kind", value }), value);
  const group = { role: "radiogroup", "aria-label": "What the file holds", onchange };
  return h("div.segments", group, Object.keys(KINDS).map(choice));
}

function optionFields(onchange) {
  const fields = Object.entries(OPTIONS).map(([name, [label, hint]]) => {
    const choices = Array.isArray(hint) && [["", "detect"], ...hint];
    return h(
      "label.field",
      label,
      choices ? menu({ name }, choices) : h("input", { name, placeholder: hint }),
    );
  });
  return h("details", { onchange }, h("summary", "Options"), h("div.fields", fields));
}
