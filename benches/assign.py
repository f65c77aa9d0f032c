#!/usr/bin/env python3
"""Spreads 200 long sessions of very uneven weight over 8 backends, and then over 9.

A session's weight is the number of WebSockets that it holds open, as a game room's players do.
"""

import asyncio
import json
import random
import resource
import statistics
import tempfile
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from rig import machine, proxies

SESSIONS: int = 200
HEAVIEST: int = 60
SEEDS: int = 15
MODES: tuple[str, ...] = ("owner", "least_keys", "least_in_flight")
SWITCH: bytes = b"Connection: Upgrade\r\nUpgrade: websocket\r\n\r\n"


@dataclass
class Session:
    backend: str = ""
    streams: list[asyncio.StreamWriter] = field(default_factory=list)


async def hold(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    if await reader.read(4096):
        writer.write(b"HTTP/1.1 101 Switching Protocols\r\n" + SWITCH)
        await reader.read()
    writer.close()


async def begin(port: int, chance: random.Random) -> Session:
    session, key = Session(), chance.getrandbits(64)
    for _ in range(min(HEAVIEST, int(chance.paretovariate(1.0)))):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(f"GET / HTTP/1.1\r\nHost: a\r\nX-Room: {key}\r\n".encode() + SWITCH)
        session.backend = (await reader.readuntil(b"\r\n\r\n")).decode().split("X-Backend: ")[1].split()[0]
        session.streams.append(writer)
    return session


def end(sessions: list[Session]) -> None:
    for session in sessions:
        for stream in session.streams:
            stream.close()


def busiest_over_mean(sessions: list[Session], backends: int) -> float:
    load = Counter(session.backend for session in sessions for _ in session.streams)
    return max(load.values()) / (load.total() / backends)


async def trial(mode: str, seed: int, app: int, folder: Path) -> tuple[float, float]:
    """After the ninth backend has come, the oldest quarter of the sessions end and as many begin."""
    port, chance = machine.free_port(), random.Random(seed)
    file, log = folder / f"{port}.yaml", folder / f"{port}.log"

    def save(count: int) -> None:
        pool = {
            "key": {"header": "X-Room"},
            "backend_header": "X-Backend",
            "sessions": {"keep": True, "idle": "1s", "assign": mode},
            "backends": [{"name": f"b{number}", "address": f"127.0.0.1:{app}"} for number in range(count)],
        }
        listeners = [{"address": f"127.0.0.1:{port}"}]
        file.write_text(json.dumps({"admin": {"address": "127.0.0.1:0"}, "listeners": listeners, "pools": {"web": pool}}))

    save(8)
    with machine.serving(machine.PROXY_CORE, [proxies.binary(), "run", file], port, log):
        sessions = [await begin(port, chance) for _ in range(SESSIONS)]
        before = busiest_over_mean(sessions, 8)
        save(9)
        end(sessions[: SESSIONS // 4])
        # The keys of the sessions that have ended must go idle, and be counted again.
        await asyncio.sleep(3)
        assert "config reloaded" in log.read_text()
        sessions = sessions[SESSIONS // 4 :] + [await begin(port, chance) for _ in range(SESSIONS // 4)]
        end(sessions)
        return before, busiest_over_mean(sessions, 9)


async def main() -> None:
    proxies.binary()
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    app = machine.free_port()
    await asyncio.start_server(hold, "127.0.0.1", app)
    with tempfile.TemporaryDirectory() as folder:
        trials = [await asyncio.gather(*(trial(mode, seed, app, Path(folder)) for mode in MODES)) for seed in range(SEEDS)]
    print("| `assign` | On 8 backends: median (range) | After a ninth is added |\n|---|---|---|")
    for mode, results in zip(MODES, zip(*trials, strict=True), strict=True):
        cells = [f"{statistics.median(it):.2f} ({min(it):.2f} to {max(it):.2f})" for it in zip(*results, strict=True)]
        print(f"| `{mode}` | {' | '.join(cells)} |")


if __name__ == "__main__":
    asyncio.run(main())
