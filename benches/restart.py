#!/usr/bin/env python3
"""Measures what state on disk costs: CPU under load, and the time from a start to the first answer."""

import argparse
import os
import signal
import socket
import statistics
import subprocess
import tempfile
import time
import urllib.request
from dataclasses import replace
from pathlib import Path

from rig import load, machine, proxies, turns

STARTS: int = 5


def cpu_ratio(saving: proxies.Proxy, plain: proxies.Proxy, client: load.Wrk, rounds: int) -> str:
    """Each process is charged for a whole round, because its file is written between its turns too."""

    def one() -> float:
        requests: dict[int, float] = {}

        def counting(proxy: proxies.Proxy) -> turns.Load:
            run = client(proxy, 4)
            return replace(run, work_done=lambda text: requests.setdefault(proxy.port, run.work_done(text)))

        before = {proxy.port: proxy.server.cpu_seconds() for proxy in (saving, plain)}
        turns.cpu_us([counting(saving), counting(plain)], 4)
        ours, theirs = ((it.server.cpu_seconds() - before[it.port]) / requests[it.port] for it in (saving, plain))
        return ours / theirs

    one()  # To warm up.
    before = (writer_seconds(saving), saving.server.cpu_seconds())
    ratios = [one() for _ in range(rounds)]
    share = (writer_seconds(saving) - before[0]) / (saving.server.cpu_seconds() - before[1])
    error = statistics.stdev(ratios) / rounds**0.5
    return f"{statistics.mean(ratios):.3f} (standard error {error:.3f}); the writing thread has {share:.1%}"


def writer_seconds(proxy: proxies.Proxy) -> float:
    threads = Path(f"/proc/{proxy.server.process.pid}/task").iterdir()
    [writer] = [thread for thread in threads if (thread / "comm").read_text() == "state\n"]
    return int((writer / "schedstat").read_text().split()[0]) / 1e9


def seconds_to_start(proxy: proxies.Proxy, keys: int, stop: signal.Signals) -> float:
    """Starts the stopped proxy again, on both cores, and checks that it has its keys."""
    environment = {**os.environ, "STATE_DIRECTORY": str(proxy.file.parent)}
    began = time.monotonic()
    with subprocess.Popen([proxies.binary(), "run", proxy.file], env=environment, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stderr
            admin = next(line for line in process.stderr if "admin listening" in line).split("=")[1].strip()
            with socket.create_connection(("127.0.0.1", proxy.port), timeout=10) as client:
                client.sendall(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")
                assert client.recv(12) == b"HTTP/1.1 200"
            seconds = time.monotonic() - began
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            metrics = direct.open(f"http://{admin}/metrics", timeout=30).read().decode()
            live = float(metrics.split('stickler_keys_live{pool="web"} ')[1].split()[0])
            assert live >= 0.999 * keys, f"only {live} keys came back"
            return seconds
        finally:
            process.send_signal(stop)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("keys", type=int, nargs="*", default=[1_000_000, 10_000_000])
    parser.add_argument("--rounds", type=int, default=30, help="of the CPU comparison, which only the first size gets")
    options = parser.parse_args()
    machine.require(["nginx", "wrk", "openssl", "taskset"])
    ports = [machine.free_port() for _ in range(4)]
    with tempfile.TemporaryDirectory() as name, load.backend(ports, Path(name)):
        for keys in options.keys:
            job, client = proxies.Job(ports, sessions={"keep": True, "capacity": keys}), load.Wrk(keys=keys)
            # At the default `idle`, a large table would expire while it is being filled.
            job.sessions["idle"] = f"{max(5, keys // 200_000)}m"
            with proxies.running("stickler", job, Path(name)) as saving:
                client.make_all_live(saving)
                if keys == options.keys[0] and options.rounds:
                    with proxies.running("stickler", replace(job, state=False), Path(name)) as plain:
                        client.make_all_live(plain)
                        ratio = cpu_ratio(saving, plain, client, options.rounds)
                    print(f"{keys:,} keys: CPU over that with no state: {ratio}", flush=True)
                time.sleep(2)
            [file] = Path(name).glob(f"{saving.file.stem}-*.state")
            size = file.stat().st_size / keys
            crashed = seconds_to_start(saving, keys, signal.SIGTERM)
            stopped = statistics.median(seconds_to_start(saving, keys, signal.SIGTERM) for _ in range(STARTS))
            print(f"{keys:,} keys: first answer {stopped:.2f} s after a stop, {crashed:.2f} s after kill -9", end="")
            print(f" ({size:.0f} bytes a key on disk)", flush=True)


if __name__ == "__main__":
    main()
