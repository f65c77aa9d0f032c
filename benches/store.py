#!/usr/bin/env python3
"""Counts what live keys cost a three-master Redis Cluster: commands, CPU and memory."""

import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from rig import load, machine, proxies

KEYS: int = 100_000
# A round of renewals takes a fifth of this, and every key is used in each round.
IDLE_SECONDS: int = 50
ROUNDS: int = 3
FIELDS: tuple[str, ...] = ("total_commands_processed", "used_cpu_sys", "used_cpu_user", "used_memory")


def client(*words: object) -> str:
    return subprocess.run(["redis-cli", *map(str, words)], check=True, capture_output=True, text=True, timeout=60).stdout


def counts(masters: list[int]) -> list[list[float]]:
    """For each master: commands, CPU seconds and bytes."""
    infos = [dict(line.split(":", 1) for line in client("-p", port, "INFO").splitlines() if ":" in line) for port in masters]
    figures = [[float(info[field]) for field in FIELDS] for info in infos]
    return [[commands, system + user, memory] for commands, system, user, memory in figures]


def growth(before: list[list[float]], after: list[list[float]], column: int) -> list[float]:
    return [new[column] - old[column] for old, new in zip(before, after, strict=True)]


def main() -> None:
    machine.require(["nginx", "wrk", "openssl", "taskset", "redis-server"])
    ports, masters = [machine.free_port() for _ in range(4)], [machine.free_port() for _ in range(3)]
    with tempfile.TemporaryDirectory() as name, load.backend(ports, Path(name)), ExitStack() as stack:
        for port in masters:
            settings = ["--cluster-enabled", "yes", "--cluster-port", machine.free_port(), "--cluster-config-file", port]
            redis = ["redis-server", "--bind", "127.0.0.1", "--port", port, "--save", "", "--dir", name, *settings]
            stack.enter_context(machine.serving(machine.LOAD_CORE, redis, port, Path(name, f"{port}.log")))
        addresses = [f"127.0.0.1:{port}" for port in masters]
        client("--cluster", "create", *addresses, "--cluster-yes")
        while not all("state:ok" in client("-p", port, "CLUSTER", "INFO") for port in masters):
            time.sleep(0.2)
        sessions = {"keep": True, "idle": f"{IDLE_SECONDS}s", "store": f"redis+cluster://{','.join(addresses)}"}
        proxy = stack.enter_context(proxies.running("stickler", proxies.Job(ports, sessions=sessions), Path(name)))
        users, empty = load.Wrk(keys=KEYS), counts(masters)
        users.make_all_live(proxy)
        filled, seconds = counts(masters), ROUNDS * IDLE_SECONDS // 5
        machine.output(users(proxy, seconds).command, seconds)
        renewed = counts(masters)
    commands = growth(filled, renewed, 0)
    print(f"A new key: {sum(growth(empty, filled, 0)) / KEYS:.2f} commands, {sum(growth(empty, renewed, 2)) / KEYS:.0f} bytes")
    print(f"A live key, in each fifth of idle: {sum(commands) / KEYS / ROUNDS:.2f} commands")
    print(f"Each master's share of those: {', '.join(f'{count / sum(commands):.1%}' for count in commands)}")
    print(f"A renewal costs Redis {sum(growth(filled, renewed, 1)) / sum(commands) * 1e6:.1f} µs")


if __name__ == "__main__":
    main()
