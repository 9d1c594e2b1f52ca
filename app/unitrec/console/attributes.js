// The card that shows and edits an item's attributes.

import { pathOf } from "./api.js";
import { fill, h } from "./dom.js";
import { inWords } from "./format.js";
import { card, failure, menu, note, toast } from "./widgets.js";

// By the kind of value: how the text of a field is read as one. Undefined means that it cannot be.
const KINDS = {
  text: (text) => text,
  number: (text) => (text.trim() && Number.isFinite(Number(text)) ? Number(text) : undefined),
  "true/false": (text) =>
    new Map([
      ["true", true],
      ["false", false],
    ]).get(text.trim().toLowerCase()),
  list: (text) => text.split("\n").filter((line) => line.trim()),
};
const KIND_OF = { string: "text", number: "number", boolean: "true/false", object: "list" };
const HINTS = {
  number: "a number, such as 12.5",
  "true/false": "true or false",
  list: "one on each line",
};

/** `onsaved` is told the item as it is then stored. */
export function attributesCard(api, item, onsaved) {
  const [body, path] = [h("div.panel"), pathOf("items", item.item)];
  function show({ attributes }, error) {
    const pairs = Object.entries(attributes).map(([name, value]) => [
      h("dt", name),
      h("dd", inWords(value)),
    ]);
    const listed = pairs.length ? h("dl.attributes", pairs) : note("It has none.");
    fill(body, listed, error && failure(error), h("button", { onclick: edit }, "Edit"));
  }
  // Read again first: saving replaces them all, and the page may have been open for long.
  async function edit() {
    try {
      item = await api.get(path);
    } catch (error) {
      return show(item, error);
    }
    fill(
      body,
      editor(item.attributes, save, () => show(item)),
    );
  }
  async function save(attributes) {
    item = await api.write("PUT", path, { body: { attributes } });
    toast("The attributes are saved.");
    show(item);
    onsaved(item);
  }
  show(item);
  return card("Attributes", "Lists can be filtered by these.", body);
}

function editor(attributes, save, cancel) {
  const [list, refusal, rows] = [h("div.stack"), h("div"), new Set()];
  function add(name = "", value = "") {
    const row = attributeRow(name, value, () => {
      rows.delete(row);
      row.element.remove();
      adder.focus();
    });
    rows.add(row);
    list.append(row.element);
    return row.element;
  }
  async function onsubmit(event) {
    event.preventDefault();
    const pairs = [...rows].map((row) => row.read());
    const twice = pairs.find(([name], at) => pairs.findIndex(([other]) => other === name) < at);
    const wrong = pairs.find(([, value]) => value === undefined);
    if (twice) return refuse(`Two attributes are named “${twice[0]}”.`);
    if (wrong) return refuse(`“${wrong[0]}” must be ${HINTS[wrong[2]]}.`);
    await save(Object.fromEntries(pairs)).catch((error) => fill(refusal, failure(error)));
  }
  const refuse = (text) => fill(refusal, h("div.failure", { role: "alert" }, text));
  const adder = h("button", { type: "button", onclick: () => add().firstChild.focus() }, "Add");
  for (const pair of Object.entries(attributes)) add(...pair);
  const cancelling = h("button", { type: "button", onclick: cancel }, "Cancel");
  return h(
    "form.stack",
    { onsubmit },
    list,
    refusal,
    h("div.inline", h("button.primary", "Save"), adder, cancelling),
  );
}

/** Its `read` gives the name, the value and the kind. */
function attributeRow(given, value, onremove) {
  const name = h("input", {
    "aria-label": "Name",
    placeholder: "name",
    required: true,
    value: given,
  });
  const text = h("textarea", { "aria-label": "Value", rows: 1 }, [value].flat().join("\n"));
  const onchange = () => (text.placeholder = HINTS[kind.value] ?? "");
  const kind = menu({ "aria-label": "Kind", onchange }, Object.keys(KINDS), KIND_OF[typeof value]);
  const remover = h("button.plain.small", { type: "button", onclick: onremove }, "Remove");
  const start = text.value;
  function read() {
    // A field changes line ends, so what was not touched is kept as it came.
    const untouched = text.value === start && kind.value === KIND_OF[typeof value];
    return [name.value.trim(), untouched ? value : KINDS[kind.value](text.value), kind.value];
  }
  const group = { role: "group", "aria-label": given || "New attribute" };
  return { element: h("div.attribute", group, name, kind, remover, text), read };
}
