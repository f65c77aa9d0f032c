// Users who keep their sessions for as long as this runs.
// Usage: users.js browser|mcp|sse|socketio ADDRESS...
//
// Each line of input is a number of users. That many join, and then every user makes one visit.
// The answer is a line of JSON with, for each user, the instance that served it or what broke.

import assert from "node:assert/strict";
import { once } from "node:events";
import { Agent } from "node:http";
import { connect } from "node:net";
import { createInterface } from "node:readline";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { SSEClientTransport } from "@modelcontextprotocol/sdk/client/sse.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { io } from "socket.io-client";

const [kind, ...addresses] = process.argv.slice(2);

const STALE = ["UND_ERR_SOCKET", "ECONNRESET", "EPIPE"];

/** A `fetch` that sends each request to the next of the addresses. */
function alternating(turn) {
  return (url, options) => {
    const address = addresses[turn++ % addresses.length];
    const { pathname, search } = new URL(url, "http://site.test");
    const send = () => fetch(`http://${address}${pathname}${search}`, options);
    // An idle connection can be closed just as it is used. A browser then tries again, and Node does not.
    return send().catch((error) => (STALE.includes(error.cause?.code) ? send() : Promise.reject(error)));
  };
}

/** Logs in through a form, with a cookie jar. */
async function browser(user, send) {
  const jar = new Map();
  async function load(path, options) {
    const headers = jar.size ? { cookie: [...jar.values()].join("; ") } : {};
    const response = await send(path, { ...options, headers, redirect: "manual" });
    for (const line of response.headers.getSetCookie()) {
      jar.set(line.split("=")[0], line.split(";")[0]);
    }
    const text = await response.text();
    if (response.status === 302) return load(response.headers.get("location"));
    assert(response.ok, `${response.status} from ${path}`);
    return JSON.parse(text);
  }

  const { token } = await load("/login");
  const anonymous = new Map(jar);
  const first = await load("/login", { method: "POST", body: new URLSearchParams({ user, token }) });
  assert.notDeepEqual(jar, anonymous, "the login gave no new id");
  return { first, visit: () => load("/visit") };
}

/** Connects with the SDK's client, which also holds a stream open for the server's messages. */
async function mcp(user, send) {
  const client = new Client({ name: user, version: "1" });
  // The client reports a refused stream only here, and would otherwise carry on without it.
  const errors = [];
  // A stream that a restart of the proxy has cut is opened again, which is no refusal.
  client.onerror = (error) => /disconnected|fetch failed|reconnection/.test(error.message) || errors.push(error);
  const Transport = kind === "sse" ? SSEClientTransport : StreamableHTTPClientTransport;
  await client.connect(new Transport(new URL(`http://${addresses[0]}/${kind}`), { fetch: send }));
  async function visit() {
    const { content } = await client.callTool({ name: "visit" });
    assert.ifError(errors[0]);
    return JSON.parse(content[0].text);
  }
  return { first: await visit(), visit };
}

/** Starts by polling, and upgrades to a WebSocket. Each connection goes to the next of the addresses. */
async function socketio(user) {
  let turn = 0;
  const agent = new Agent();
  agent.createConnection = () => {
    const [host, port] = addresses[turn++ % addresses.length].split(":");
    return connect(Number(port), host);
  };
  const socket = io(`http://${addresses[0]}`, { agent, auth: { user }, forceNew: true, reconnection: false });
  const refused = new Promise((resolve, reject) => socket.on("connect_error", reject).on("disconnect", (reason) => reject(new Error(reason))));
  const upgraded = once(socket.io.engine, "upgrade", { signal: AbortSignal.timeout(10000) });
  const visit = () => Promise.race([refused, socket.timeout(10000).emitWithAck("visit")]);
  const [first] = await Promise.all([visit(), Promise.race([refused, upgraded])]);
  return { first, visit };
}

/** Yields the instance that served each visit. It throws once the app has lost count of them. */
async function* visitsOf(number) {
  const user = `user-${number}`;
  const { first, visit } = await { browser, mcp, sse: mcp, socketio }[kind](user, alternating(number));
  for (let visits = 1; ; visits++) {
    const seen = visits === 1 ? first : await visit();
    assert.deepEqual(seen, { instance: first.instance, user, visits });
    yield seen.instance;
  }
}

async function outcome(user) {
  try {
    const { done, value } = await user.next();
    return done ? { Err: "broken earlier" } : { Ok: value };
  } catch (error) {
    return { Err: error.message };
  }
}

const users = [];
for await (const line of createInterface({ input: process.stdin })) {
  for (let left = Number(line); left > 0; left--) users.push(visitsOf(users.length));
  const outcomes = [];
  for (let from = 0; from < users.length; from += 10) {
    outcomes.push(...(await Promise.all(users.slice(from, from + 10).map(outcome))));
  }
  console.log(JSON.stringify(outcomes));
}
// Open streams would keep the process alive.
process.exit();
