// Building the page. Text only ever becomes text nodes, so markup in data stays text.

const SVG = "http://www.w3.org/2000/svg";
const TABBABLE = ":is(a, button, input, select, textarea):not([tabindex='-1'], :disabled)";

const shown = (children) => children.flat(Infinity).filter((child) => child || child === 0);

function build(element, classes, children) {
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  if (classes.length) element.classList.add(...classes);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value != null && value !== false) element.setAttribute(name, value);
  }
  element.append(...shown(children));
  return element;
}

/** `h("a.chip", { href }, "text")`. The attributes are optional; empty children are dropped. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  return build(document.createElement(tag), classes, children);
}

export function svg(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  return build(document.createElementNS(SVG, tag), classes, children);
}

/** Replace the children. Focus stays on the control with its label, or else near its place. */
export function fill(parent, ...children) {
  const focused = parent.contains(document.activeElement) && document.activeElement;
  const place = [...parent.querySelectorAll(TABBABLE)].indexOf(focused);
  parent.replaceChildren(...shown(children));
  if (place < 0) return;
  const label = (control) => control.ariaLabel ?? control.textContent;
  const controls = [...parent.querySelectorAll(TABBABLE)];
  const same = controls.find((control) => label(control) === label(focused));
  (same ?? controls[place] ?? controls.at(-1))?.focus({ preventScroll: true });
}
