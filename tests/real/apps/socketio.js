// A Socket.IO server that counts each connection's visits. Usage: socketio.js NAME PORT

import express from "express";
import { Server } from "socket.io";

const [instance, port] = process.argv.slice(2);
const app = express();

app.get("/ready", (request, response) => response.end());

new Server(app.listen(Number(port), "127.0.0.1")).on("connection", (socket) => {
  let visits = 0;
  socket.on("visit", (answer) => answer({ instance, user: socket.handshake.auth.user, visits: ++visits }));
});
