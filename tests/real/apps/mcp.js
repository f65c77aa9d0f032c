// An MCP server on Streamable HTTP and on SSE, with one transport for each session.
// Usage: mcp.js NAME PORT

import { randomUUID } from "node:crypto";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { SSEServerTransport } from "@modelcontextprotocol/sdk/server/sse.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import express from "express";

const [instance, port] = process.argv.slice(2);
const sessions = new Map();

async function connect(transport) {
  const server = new McpServer({ name: instance, version: "1" });
  let visits = 0;
  server.registerTool("visit", {}, () => {
    const user = server.server.getClientVersion().name;
    const text = JSON.stringify({ instance, user, visits: ++visits });
    return { content: [{ type: "text", text }] };
  });
  await server.connect(transport);
  return transport;
}

function newSession() {
  const transport = new StreamableHTTPServerTransport({
    sessionIdGenerator: randomUUID,
    onsessioninitialized: (id) => sessions.set(id, transport),
  });
  return connect(transport);
}

const app = express();

app.get("/ready", (request, response) => response.end());

app.all("/mcp", express.json(), async (request, response) => {
  const id = request.get("Mcp-Session-Id");
  const transport = id ? sessions.get(id) : await newSession();
  if (!transport) return response.status(404).send("unknown session");
  await transport.handleRequest(request, response, request.body);
});

app.get("/sse", (request, response) => {
  const transport = new SSEServerTransport("/messages", response);
  sessions.set(transport.sessionId, transport);
  return connect(transport);
});

app.post("/messages", async (request, response) => {
  const transport = sessions.get(request.query.sessionId);
  if (!transport) return response.status(404).send("unknown session");
  await transport.handlePostMessage(request, response);
});

app.listen(Number(port), "127.0.0.1");
