// Builds nodes. Text only ever goes in as text, so no name from a config can become markup.

/** @typedef {Node | string | false | null} Child */

/** @param {Element} node @param {Record<string, string | number>} attributes @param {Child[]} children */
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, String(value));
  node.append(...children.filter(Boolean));
  return node;
}

/** @param {string} tag @param {string} classes @param {Child[]} children @returns {HTMLElement} */
export function html(tag, classes, ...children) {
  return fill(document.createElement(tag), classes ? { class: classes } : {}, children);
}

/** @param {string} tag @param {Record<string, string | number>} attributes @param {Child[]} children */
export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** @param {number} value from 0 to 1 @param {string} label */
export function progress(value, label) {
  return fill(document.createElement("progress"), { value: value.toFixed(3), "aria-label": label }, []);
}

/**
 * Replaces only the children that differ, so that selected text stays selected.
 * @param {Element} parent @param {Child[]} children
 */
export function show(parent, ...children) {
  const wanted = children.filter(Boolean).map((child) => (typeof child === "string" ? new Text(child) : child));
  const present = [...parent.childNodes];
  wanted.forEach((node, index) => {
    if (!present[index]) parent.append(node);
    else if (!present[index].isEqualNode(node)) present[index].replaceWith(node);
  });
  present.slice(wanted.length).forEach((node) => node.remove());
}

/** @param {number} share */
export function percent(share) {
  if (share > 0 && share < 0.0001) return "<0.01%";
  return `${(share * 100).toFixed(share > 0 && share < 0.01 ? 2 : 1)}%`;
}

/** @param {number} number */
export const count = (number) => Math.round(number).toLocaleString("en");

/** @param {number} number @param {string} noun */
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 120) return `${Math.ceil(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

/** @param {number} index of a backend in its pool */
export const hue = (index) => `hue-${index % 7}`;
