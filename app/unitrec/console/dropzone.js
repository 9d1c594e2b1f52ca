// Choosing a file, or dropping one.

import { h } from "./dom.js";
import { note } from "./widgets.js";

/** `onchosen` is told each file. */
export function dropZone(onchosen) {
  const [input, name] = [h("input", { type: "file", onchange }), h("strong")];
  function show(file) {
    name.textContent = file?.name ?? "Drop a file here, or choose one";
    element.classList.toggle("filled", Boolean(file));
  }
  function take(file) {
    if (!file) return;
    show(file);
    onchosen(file);
  }
  function onchange() {
    take(input.files[0]);
    input.value = ""; // or choosing the same file again, once corrected, would be no change
  }
  function ondragover(event) {
    event.preventDefault();
    element.classList.add("over");
  }
  const ondragleave = () => element.classList.remove("over");
  function ondrop(event) {
    event.preventDefault();
    ondragleave();
    take(event.dataTransfer.files[0]);
  }
  const formats = note("CSV, TSV, JSON, JSON Lines, Parquet or xlsx; plain, gzipped or zipped");
  const element = h("label.drop", { ondragover, ondragleave, ondrop }, input, name, formats);
  show();
  return { element, clear: () => show() };
}
