"""WebSocket messages of 64 bytes. Usage: echo.py serve PORT, or echo.py send PORT CONNECTIONS SECONDS."""

import select
import socket
import sys
import time

SWITCH: bytes = b"Connection: Upgrade\r\nUpgrade: websocket\r\n"
# The example pair of RFC 6455.
KEY: bytes = b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\r\n"
ACCEPT: bytes = b"Sec-WebSocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=\r\n\r\n"
SENT: bytes = b"\x82\xc0" + bytes(4 + 64)
ANSWERED: bytes = b"\x82\x40" + bytes(64)


def serve(port: int) -> None:
    listener, events = socket.create_server(("127.0.0.1", port), backlog=1024), select.epoll()
    sockets = {listener.fileno(): listener}
    events.register(listener, select.EPOLLIN)
    while True:
        for number, _ in events.poll():
            if sockets[number] is listener:
                client, _ = listener.accept()
                sockets[client.fileno()] = client
                events.register(client, select.EPOLLIN)
            elif not answer(sockets[number]):
                sockets.pop(number).close()


def answer(client: socket.socket) -> bool:
    try:
        data = client.recv(4096)
        return bool(data and client.send(b"HTTP/1.1 101 Switching\r\n" + SWITCH + ACCEPT if data[0] == ord("G") else ANSWERED))
    except ConnectionError:
        return False


def send(port: int, connections: int, seconds: int) -> None:
    """Prints how many messages were answered."""
    sockets = [socket.create_connection(("127.0.0.1", port)) for _ in range(connections)]
    for number, client in enumerate(sockets):
        client.sendall(b"GET / HTTP/1.1\r\nHost: a\r\nX-User: user-%d\r\n" % number + SWITCH + KEY)
        assert client.recv(4096).startswith(b"HTTP/1.1 101")
    deadline, count = time.monotonic() + seconds, 0
    while time.monotonic() < deadline:
        for client in sockets:
            client.sendall(SENT)
        assert all(client.recv(4096) == ANSWERED for client in sockets)
        count += connections
    print(count)


if __name__ == "__main__":
    if sys.argv[1] == "serve":
        serve(int(sys.argv[2]))
    else:
        send(*map(int, sys.argv[2:]))
