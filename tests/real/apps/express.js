// An express-session app that gives a new id at login. Usage: express.js NAME PORT [HOST]

import { randomUUID } from "node:crypto";
import express from "express";
import session from "express-session";
import { WebSocketServer } from "ws";

const [instance, port, host = "127.0.0.1"] = process.argv.slice(2);
const app = express();

app.get("/ready", (request, response) => response.end());

// All instances share the secret, as in a real deployment, so only their memories differ.
app.use(session({ secret: "test", resave: false, saveUninitialized: false }));

app.get("/login", (request, response) => {
  request.session.token = randomUUID();
  response.json({ token: request.session.token });
});

app.post("/login", express.urlencoded(), (request, response, next) => {
  if (request.body.token !== request.session.token) return response.sendStatus(403);
  request.session.regenerate((error) => {
    if (error) return next(error);
    Object.assign(request.session, { user: request.body.user, visits: 0 });
    response.redirect(302, "/visit");
  });
});

app.get("/visit", (request, response) => {
  const { user } = request.session;
  if (!user) return response.sendStatus(403);
  response.json({ instance, user, visits: ++request.session.visits });
});

// A WebSocket is told the instance's name, and then echoed.
new WebSocketServer({ server: app.listen(Number(port), host) }).on("connection", (socket) => {
  socket.send(instance);
  socket.on("message", (message) => socket.send(String(message)));
});
