// The ring. A backend's keys lie scattered round the real one; here they are drawn together, and
// what it gained in the last rebalance is raised and hatched.

import { count, html, hue, percent, svg } from "./dom.js";

const RADIUS = 100;
/** Shares under this get no name on the ring, and no gap beside them. */
const LABELLED = 0.04;
const LONGEST_LABEL = 9;

/** Long names lose the parts that all have in common. @param {string[]} names */
function labels(names) {
  const parts = names.map((name) => name.split(/(?=[.:])/));
  const tooLong = () => parts.some((each) => each.join("").length > LONGEST_LABEL);
  for (const end of [-1, 0]) {
    const isShared = () => parts.every((each) => each.length > 1 && each.at(end) === parts[0].at(end));
    if (tooLong()) while (isShared()) parts.forEach((each) => each.splice(end, 1));
  }
  return parts.map((each) => each.join("")).map((name) => (name.length > LONGEST_LABEL ? `…${name.slice(1 - LONGEST_LABEL)}` : name));
}

/** @param {number} turn from the top, clockwise, 0 to 1 @param {number} radius */
function point(turn, radius) {
  const angle = 2 * Math.PI * turn;
  return [(radius * Math.sin(angle)).toFixed(4), (-radius * Math.cos(angle)).toFixed(4)];
}

/** @param {number} from @param {number} to @param {number} radius @param {number} width @param {string} classes */
function arc(from, to, radius, width, classes) {
  // In two halves, because one SVG arc cannot be a whole circle.
  const halves = [(from + to) / 2, to].map((turn) => `A${radius},${radius} 0 0 1 ${point(turn, radius)}`);
  return svg("path", { d: `M${point(from, radius)}${halves.join("")}`, "stroke-width": width, class: classes });
}

/** @param {import("./pool.js").Pool} pool @returns {Element[]} */
export function ring(pool) {
  const [last] = pool.rebalances;
  const measured = pool.backends.every((backend) => backend.share !== null);
  const names = labels(pool.backends.map((backend) => backend.name));
  let start = 0;
  const segments = pool.backends.flatMap((backend, index) => {
    const share = backend.share ?? backend.keys / (pool.keys.live || 1);
    const [from, to] = [start, (start += share)];
    if (share < 0.00005) return [];
    const end = to - (share >= LABELLED && share < 1 ? 0.004 : 0);
    const split = Math.max(from, end - backend.gained);
    const label = backend.health === "up" ? names[index] : `${backend.health === "down" ? "✕" : "○"} ${names[index]}`;
    // At the sides, a longer label stands further out.
    const [[x], [, y]] = [36 + 3 * label.length, 44].map((gap) => point((from + to) / 2, RADIUS + gap));
    // An arc that is too short to have a direction would be drawn as a square.
    const gained = backend.gained > 0.0003 && [
      arc(split, end, RADIUS + 6, 42, ""),
      // A sliver among a thousand would be lost without a mark of its own.
      share < 0.01 && backend.gained > share / 2
        ? arc(end - Math.max(share, 0.004), end, RADIUS + 36, 14, "flag")
        : arc(split, end, RADIUS + 6, 42, "hatch"),
    ];
    return svg(
      "g",
      { class: hue(index) },
      svg("title", {}, `${backend.name}: ${percent(share)}`),
      svg("g", { class: backend.health }, arc(from, end, RADIUS, 30, ""), ...(gained || [])),
      share >= LABELLED && svg("text", { x, y }, label),
    );
  });

  const moved = last && last.moved !== null;
  const lines = moved
    ? [percent(last.moved), "of keys moved", `ideal ${percent(last.ideal)}`]
    : [count(pool.backends.length), pool.backends.length === 1 ? "backend" : "backends", ""];
  const stripes = { id: "hatch", width: 6, height: 6, patternUnits: "userSpaceOnUse", patternTransform: "rotate(45)" };
  return [
    svg(
      "svg",
      { viewBox: "-190 -160 380 320", role: "img", "aria-label": `The ring: ${lines.join(" ")}` },
      svg("pattern", stripes, svg("rect", { width: 2, height: 6 })),
      ...segments,
      svg("text", { y: -12, class: "figure" }, lines[0]),
      svg("text", { y: 16, class: "quiet" }, lines[1]),
      svg("text", { y: 33, class: "quiet" }, lines[2]),
    ),
    html("figcaption", "", `Each backend's share of the ${measured ? "key space" : "live keys"}.`, moved && " Raised: what the last rebalance moved."),
  ];
}
