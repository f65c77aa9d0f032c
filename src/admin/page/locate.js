// Asks why a key goes where it does, and puts the answer in words.

import { counted, duration, html } from "./dom.js";

/**
 * As in /api/pools/{pool}/locate?why.
 * @typedef {{backend: string | null, kind: string, bound_seconds: number | null, live: boolean,
 *   silent_seconds: number, streams: number, expires_in_seconds: number | null}} Binding
 * @typedef {{backend: string | null, why: string, owner: string | null,
 *   moves_in_seconds: number | null, binding: Binding | null}} Explanation
 */

/**
 * The key goes in a body, so that no log or history holds it.
 * @param {string} pool @param {string} key @returns {Promise<import("./dom.js").Child[]>}
 */
export async function locate(pool, key) {
  try {
    const response = await fetch(`api/pools/${encodeURIComponent(pool)}/locate?why`, { method: "POST", body: key, signal: AbortSignal.timeout(5000) });
    const answer = await response.text();
    return response.ok && answer ? explain(JSON.parse(answer)) : [answer || "A blank key counts as missing."];
  } catch {
    return ["Stickler did not answer."];
  }
}

/** @param {Explanation} explanation */
function explain({ backend, why, owner, binding, moves_in_seconds: movesIn }) {
  const facts = {
    Owner: owner ?? "none",
    Binding: binding ? `${binding.kind}, on ${binding.backend ?? "a removed backend"}` : "none on this replica",
    Since: typeof binding?.bound_seconds === "number" && `${duration(binding.bound_seconds)} ago`,
    Activity: binding && activity(binding),
    Moves: movesIn !== null && `in ${duration(movesIn)}, even if active`,
  };
  const rows = Object.entries(facts).filter(([, fact]) => fact);
  return [
    html("p", "", ...(backend ? ["It would go to ", html("strong", "", backend)] : ["It would get 503"]), `: ${why}.`),
    html("dl", "", ...rows.flatMap(([term, fact]) => [html("dt", "quiet", term), html("dd", "", fact)])),
  ];
}

/** @param {Binding} binding */
function activity({ streams, silent_seconds: silent, expires_in_seconds: expiresIn }) {
  if (expiresIn === null) return counted(streams, "open stream");
  return `silent for ${duration(silent)}; forgotten after ${duration(expiresIn)} more`;
}
