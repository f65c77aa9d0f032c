// One pool's card. Its controls are made once, so that an update never takes the focus away.

import { count, counted, duration, html, hue, percent, progress, show } from "./dom.js";
import { locate } from "./locate.js";
import { ring } from "./ring.js";

/**
 * As in /api/pools.
 * @typedef {{name: string, address: string, weight: number, health: "up" | "new" | "down",
 *   share: number | null, fair_share: number, gained: number, keys: number, in_flight: number,
 *   requests: number, ramp: number, awaited: boolean, safe_to_stop: boolean, busy: string | null,
 *   drain_seconds_left: number | null}} Backend
 * @typedef {{time: number, moved: number | null, ideal: number, exact: boolean,
 *   flows: {from: string, to: string, share: number}[], flows_total: number}} Rebalance
 * @typedef {{algorithm: string, fingerprint: string, store: "up" | "down" | null,
 *   kubernetes: {error: string | null} | null,
 *   keys: {live: number, kept: number, learned: number, pinned: number, silent: number, capacity: number},
 *   handover: {seconds: number, seconds_left: number} | null,
 *   backends: Backend[], rebalances: Rebalance[]}} Pool
 */

const FILTER_FROM = 12;
const FLOWS_SHOWN = 6;

export class Card {
  /** @type {HTMLElement} */
  node = document.querySelector("#pool").content.firstElementChild.cloneNode(true);
  /** @type {Pool | undefined} */
  #pool;
  #updated = 0;
  /** Requests a second, by backend. @type {Map<string, number>} */
  #rates = new Map();
  /** The key that was last located. Its answer is kept up to date. @type {string | undefined} */
  #key;
  #name;

  /** @param {string} name */
  constructor(name) {
    this.#name = name;
    show(this.#part("h2"), name);
    this.#part(".filter input").addEventListener("input", () => this.#showBackends());
    this.#part("form").addEventListener("submit", (event) => {
      event.preventDefault();
      this.#key = this.#part("form input").value;
      this.#showLocation();
    });
  }

  /** @param {string} selector */
  #part(selector) {
    return this.node.querySelector(selector);
  }

  /** @param {Pool} pool */
  update(pool) {
    const before = new Map(this.#pool?.backends.map((backend) => [backend.name, backend.requests]));
    const seconds = (performance.now() - this.#updated) / 1000;
    const rate = ({ name, requests }) => Math.max(0, requests - before.get(name)) / seconds;
    this.#rates = new Map(pool.backends.map((backend) => [backend.name, rate(backend)]));
    [this.#pool, this.#updated] = [pool, performance.now()];

    const up = pool.backends.filter((backend) => backend.health === "up").length;
    const facts = [
      `${count(up)} of ${count(pool.backends.length)} up`,
      counted(pool.keys.live, "live key"),
      pool.keys.learned && `${count(pool.keys.learned)} learned`,
      pool.keys.pinned && `${count(pool.keys.pinned)} pinned`,
      pool.keys.silent && `${counted(pool.keys.silent, "silent id")} remembered`,
      pool.store === "up" && "shared through a store",
      pool.kubernetes && !pool.kubernetes.error && "following Kubernetes",
      `${pool.algorithm} placement, fingerprint ${pool.fingerprint}`,
    ];
    show(this.#part(".facts"), facts.filter(Boolean).join(" · "));
    show(this.#part(".notices"), ...notices(pool));
    show(this.#part("figure"), ...ring(pool));
    const none = !pool.rebalances.length && html("li", "quiet", "None since Stickler started.");
    show(this.#part(".rebalances"), none, ...pool.rebalances.map(rebalance));
    this.#showBackends();
    this.#showLocation();
  }

  async #showLocation() {
    const key = this.#key;
    if (key === undefined) return;
    const answer = await locate(this.#name, key);
    if (key === this.#key) show(this.#part("output"), ...answer);
  }

  #showBackends() {
    const { backends } = this.#pool;
    const many = backends.length >= FILTER_FROM;
    this.#part(".filter").hidden = !many;
    const wanted = many ? this.#part(".filter input").value.toLowerCase() : "";
    const widest = Math.max(...backends.map((backend) => Math.max(backend.share ?? 0, backend.fair_share)));
    const shown = [...backends.entries()].filter(([, { name, address }]) => `${name} ${address}`.toLowerCase().includes(wanted));
    // In a long list, what needs attention goes first.
    if (many) shown.sort(([, a], [, b]) => Number(isSettled(a)) - Number(isSettled(b)));
    show(this.#part("tbody"), ...shown.map(([index, backend]) => row(backend, index, widest, this.#rates.get(backend.name))));
  }
}

/** @param {Backend} backend */
const isSettled = (backend) => backend.health === "up" && backend.weight > 0 && backend.ramp >= 1 && !backend.awaited;

/** @param {Pool} pool */
function notices({ keys, handover, store, kubernetes, rebalances: [last] }) {
  // Of the live keys whose owner changed, those that are with it already.
  const done = Math.max(0, 1 - keys.kept / (last?.moved * keys.live) || 0);
  const left = handover?.seconds_left > 0;
  const deadline = left ? ` Keys go as their sessions end, in ${duration(handover.seconds_left)} at the latest.` : "";
  return [
    keys.kept > 0 &&
      html(
        "p",
        "",
        html("span", "", html("strong", "", "Handover: "), keys.kept === 1 ? "1 live key is kept away from its owner." : `${count(keys.kept)} live keys are kept away from their owner.`, deadline),
        left && progress(done, "Handover"),
      ),
    store === "down" && html("p", "bad", "✕ The store does not answer. This replica routes by its own table."),
    kubernetes?.error && html("p", "bad", `✕ The pods may be out of date: ${kubernetes.error}`),
    keys.live >= keys.capacity * 0.95 && html("p", "bad", "! The table of live keys is full. Raise sessions.capacity."),
  ];
}

/** @param {Backend} backend */
function health(backend) {
  const note = (text) => html("small", "quiet", text);
  if (backend.health === "down") return [html("span", "bad", "✕ down")];
  if (backend.health === "new") return [html("span", "wait", "○ new"), note("no good probe yet")];
  if (backend.weight === 0) {
    const left = backend.drain_seconds_left;
    if (backend.safe_to_stop) return [html("span", "", "■ drained"), note("safe to stop")];
    return [html("span", "wait", "▼ draining"), left !== null && note(`${duration(left)} at most`), html("small", "quiet reason", backend.busy)];
  }
  if (backend.awaited) return [html("span", "wait", "○ joining"), note("waits for replicas")];
  if (backend.ramp < 1) return [html("span", "wait", `▲ ramp ${Math.floor(backend.ramp * 100)}%`), progress(backend.ramp, "Ramp")];
  return [html("span", "good", "✓ up")];
}

/** @param {Backend} backend @param {number} index @param {number} widest @param {number} rate */
function row(backend, index, widest, rate) {
  const bar = (kind, share) => {
    const node = html("span", kind);
    node.style.width = `${((share / widest) * 80).toFixed(1)}%`;
    return node;
  };
  const name = html("th", "", backend.name, backend.address !== backend.name && html("small", "quiet", backend.address));
  name.scope = "row";
  return html(
    "tr",
    hue(index),
    name,
    html("td", "", ...health(backend)),
    html(
      "td",
      "",
      backend.share === null ? "–" : percent(backend.share),
      html("span", "quiet", ` / ${percent(backend.fair_share)}`),
      html("div", "bar", bar("share", backend.share ?? 0), bar("fair", backend.fair_share)),
    ),
    ...Object.entries({ keys: backend.keys, "in flight": backend.in_flight, "req/s": rate }).map(([unit, number]) =>
      html("td", "number", Number.isNaN(number) ? "–" : count(number), html("small", "unit quiet", unit)),
    ),
  );
}

/** @param {Rebalance} rebalance */
function rebalance({ time, moved, ideal, exact, flows, flows_total }) {
  const shown = flows.slice(0, FLOWS_SHOWN).map(({ from, to, share }) => `${from} → ${to} ${percent(share)}`);
  if (flows_total > shown.length) shown.push(`${count(flows_total - shown.length)} more`);
  return html(
    "li",
    "",
    html("strong", "", moved === null ? "Unmeasured" : `${exact ? "" : "About "}${percent(moved)} moved`),
    html("span", "quiet", ` (ideal ${percent(ideal)}), ${new Date(time * 1000).toLocaleString()}`),
    html("p", "flows", ...shown.map((flow) => html("span", "", flow))),
  );
}
