// Asking for the key.

import { key } from "./api.js";
import { h } from "./dom.js";
import { note } from "./widgets.js";

export async function keyView(_api, { refused, done }) {
  const input = h("input", {
    type: "password",
    autocomplete: "current-password",
    "data-focus": true,
    required: true,
    pattern: " *[!-~]+ *",
    title: "A key is printable ASCII without spaces.",
  });
  function onsubmit(event) {
    event.preventDefault();
    key.set(input.value.trim());
    done();
  }
  return h(
    "form.card.key",
    { onsubmit },
    h("h1", "This service needs a key"),
    note(
      ["Enter ", h("code", "UNITREC_API_KEY"), ", or ", h("code", "UNITREC_READ_KEY")],
      " to look without changing anything. It is kept until this tab closes.",
    ),
    refused && h("div.failure", { role: "alert" }, "That key was refused. Check it and try again."),
    h("label.field", "Key", input),
    h("button.primary", "Continue"),
  );
}
