// Polls /api/pools, and says so when that stops working.

import { show } from "./dom.js";
import { Card } from "./pool.js";

const PERIOD_MS = 2000;
const PATIENCE_MS = 5000;

/** @type {Map<string, Card>} */
const cards = new Map();
/** @type {Date | undefined} */
let lastContact;

/** @param {{version: string, state: "up" | "down" | null, config: {error: string | null}, pools: Record<string, import("./pool.js").Pool>}} status */
function render({ version, state, config, pools }) {
  show(document.querySelector("#version"), version);
  document.querySelector("#saved").hidden = state !== "up";
  document.querySelector("#unsaved").hidden = state !== "down";
  document.querySelector("#refused").hidden = !config.error;
  show(document.querySelector("#refused pre"), config.error);
  for (const [name, card] of cards) {
    if (!Object.hasOwn(pools, name) && cards.delete(name)) card.node.remove();
  }
  const list = document.querySelector("#pools");
  Object.entries(pools).forEach(([name, pool], index) => {
    if (!cards.has(name)) list.insertBefore(cards.set(name, new Card(name)).get(name).node, list.children[index] ?? null);
    cards.get(name).update(pool);
  });
}

/** @param {"good" | "wait" | "bad"} mood @param {string} text */
function say(mood, text) {
  const contact = document.querySelector("#contact");
  contact.className = mood;
  show(contact, text);
  document.body.classList.toggle("stale", mood === "bad");
}

async function poll() {
  const answer = fetch("api/pools", { signal: AbortSignal.timeout(PATIENCE_MS) });
  const status = await answer.then((response) => response.json()).catch(() => null);
  if (!status?.pools) {
    return say("bad", `✕ Lost contact${lastContact ? `; this is as of ${lastContact.toLocaleTimeString()}` : ""}. Trying again.`);
  }
  lastContact = new Date();
  render(status);
  status.ready ? say("good", "● Live") : say("wait", "○ Not ready: starting or shutting down");
}

// Each poll makes Stickler count its live keys, so a tab that nobody looks at does not ask.
for (;;) {
  if (!document.hidden || !lastContact) await poll();
  await new Promise((resolve) => setTimeout(resolve, PERIOD_MS));
}
