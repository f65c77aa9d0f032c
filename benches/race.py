#!/usr/bin/env python3
"""Races Stickler against nginx, HAProxy and, where installed, nginx 1.31, Envoy and Caddy. Linux, two cores or more.

Each proxy has one worker on one core; the backend and the clients share another. Single runs vary
a lot, so the proxies take turns within each of many short rounds, and each round gives one ratio.
"""

import argparse
import resource
import statistics
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from rig import load, machine, proxies, turns
from rig.load import Wrk
from rig.proxies import Job, Name, Proxy
from rig.turns import Load

Client = Callable[[Proxy, int], Load]
Figures = dict[str, float]
# They usually cost several times what the others do, and then one round places them.
DISTANT: tuple[Name, ...] = ("envoy", "caddy")


@dataclass
class Race:
    folder: Path
    ports: list[int]
    names: list[Name]
    rounds: int
    seconds: float
    baseline: str | None = None

    @property
    def job(self) -> Job:
        return Job(self.ports[:4])

    def report(self, title: str, rounds: list[Figures], note: str = "", digits: int = 2) -> None:
        """The first is measured, round by round, against the best of the rest."""
        figures = {name: [each[name] for each in rounds if name in each] for name in rounds[0]}
        medians = {name: statistics.median(values) for name, values in figures.items()}
        ours, *others = figures
        best = min(others, key=lambda name: medians[name])
        ratios = sorted(mine / theirs for mine, theirs in zip(figures[ours], figures[best]))
        spread = f"{statistics.median(ratios):.{digits}f} ({ratios[0]:.{digits}f} to {ratios[-1]:.{digits}f})"
        each = ", ".join(f"{name} {median:.4g}" for name, median in medians.items())
        print(f"| {title} | {spread} | {each}{note} |", flush=True)

    @contextmanager
    def field(self, job: Job) -> Iterator[list[Proxy]]:
        names = [name for name in self.names if proxies.can_do(name, job)]
        with ExitStack() as stack:
            yield [stack.enter_context(proxies.running(name, job, self.folder)) for name in names]

    def cpu_rounds(self, runners: dict[str, tuple[Proxy, Client]]) -> list[Figures]:
        def one(names: list[str], each: float) -> Figures:
            seconds = max(1, round(each * len(names)))
            loads = [client(proxy, seconds) for proxy, client in map(runners.__getitem__, names)]
            return dict(zip(names, turns.cpu_us(loads, seconds)))

        one(list(runners), 0.5)  # To warm up.
        first = one(list(runners), self.seconds)
        nearest = min(cost for name, cost in list(first.items())[1:] if name not in DISTANT)
        near = [name for name in runners if name not in DISTANT or first[name] < 1.5 * nearest]
        return [first, *(one(near, self.seconds) for _ in range(self.rounds - 1))]

    def against_peers(self, title: str, job: Job, client: Client) -> None:
        with self.field(job) as field:
            self.report(title, self.cpu_rounds({proxy.name: (proxy, client) for proxy in field}))

    def against_itself(self, title: str, job: Job, client: Wrk) -> None:
        with proxies.running("stickler", job, self.folder) as this, proxies.running("stickler", self.job, self.folder) as plain:
            before = this.server.resident_kib()
            client.make_all_live(this)
            grown = (this.server.resident_kib() - before) / 1024
            rounds = self.cpu_rounds({"with": (this, client), "without": (plain, Wrk())})
            self.report(title, rounds, f"; {grown:.0f} MiB" if client.keys > load.KEYS else "")

    def learning(self, title: str) -> None:
        """No request has a cookie. The tables are filled first, so that each new id pushes one out."""
        client = Wrk("/login")
        with self.field(replace(self.job, cookie=True)) as field:
            for proxy in field:
                replace(client, keys=1_100_000).make_all_live(proxy)
                load.require_learning(proxy)
            self.report(title, self.cpu_rounds({proxy.name: (proxy, client) for proxy in field}))

    def sessions(self, title: str) -> None:
        """Each request brings an id that its proxy has learned."""
        with self.field(replace(self.job, cookie=True)) as field:
            clients = {proxy.name: (proxy, Wrk(key_prefix="Cookie: ", key_file=load.log_in(proxy))) for proxy in field}
            for proxy in field:
                load.require_learning(proxy)
            self.report(title, self.cpu_rounds(clients))

    def grpc(self, title: str) -> None:
        machine.require(["nghttpd"])
        with load.grpc_backends(self.folder) as ports:
            self.against_peers(title, Job(ports, "grpc"), load.calling)

    def websockets(self, title: str) -> None:
        port = machine.free_port()
        with machine.serving(machine.LOAD_CORE, [*load.WEBSOCKETS, "serve", port], port, self.folder / "echo.log"):
            self.against_peers(title, Job([port], "websocket"), load.messaging)

    def failover(self, title: str) -> None:
        """All the keys of one proxy belong to a backend that is down, and none of the other's do."""
        down, keys = machine.free_port(), 2000
        with ExitStack() as stack:
            job = Job([down, *self.ports[1:]])
            away, home = (stack.enter_context(proxies.running("stickler", job, self.folder)) for _ in range(2))
            candidates = "".join(f"user-{number}\n" for number in range(keys * 1200))
            owners = subprocess.run([proxies.binary(), "locate", "-c", away.file], input=candidates, capture_output=True, text=True, check=True)
            runners: dict[str, tuple[Proxy, Client]] = {}
            for name, proxy in (("owner down", away), ("at its owner", home)):
                lines = [line for line in owners.stdout.splitlines() if line.endswith(f":{down}") == (proxy is away)]
                proxy.file.with_suffix(".keys").write_text("".join(line.split()[0] + "\n" for line in lines[:keys]))
                runners[name] = proxy, Wrk(keys=keys, key_prefix="X-User: ", key_file=proxy.file.with_suffix(".keys"))
            self.report(title, self.cpu_rounds(runners))

    def json_keys(self, title: str, size: int) -> None:
        with self.field(replace(self.job, json_key=True)) as field:
            for proxy in field:
                load.require_json_keys(proxy)
            self.report(title, self.cpu_rounds({proxy.name: (proxy, partial(load.posting_json, size)) for proxy in field}))

    def against_baseline(self, title: str) -> None:
        """Each round has new processes and swaps their order, so that neither's luck lasts the whole row."""
        job, client = replace(self.job, cookie=True, sessions={"keep": True}), Wrk(key_prefix="Cookie: sid=user-")
        programs = {"this": None, "baseline": self.baseline}

        def one(order: list[str]) -> Figures:
            with ExitStack() as stack:
                field = {name: stack.enter_context(proxies.running("stickler", job, self.folder, programs[name])) for name in order}
                [figures] = replace(self, rounds=1).cpu_rounds({name: (proxy, client) for name, proxy in field.items()})
            return {name: figures[name] for name in programs}

        rounds = [one(sorted(programs, reverse=number % 2 == 1)) for number in range(self.rounds)]
        ratios = [each["this"] / each["baseline"] for each in rounds]
        error = statistics.stdev(ratios) / len(ratios) ** 0.5 if len(ratios) > 1 else float("nan")
        self.report(title, rounds, f"; mean ratio {statistics.mean(ratios):.3f}, standard error {error:.3f}", digits=3)

    def idle(self, title: str, job: Job) -> None:
        def turn(name: Name) -> float:
            with proxies.running(name, replace(job, huge_pages=False), self.folder) as proxy:
                return load.idle_kib(proxy, 4000)

        names = [name for name in self.names if proxies.can_do(name, job)]
        self.report(title, [{name: turn(name) for name in names} for _ in range(3)])

    def latency(self, title: str, job: Job) -> None:
        near = replace(self, names=["stickler", "nginx", "haproxy"])
        with near.field(replace(job, reloads=False)) as field:
            rate = min(load.capacity(proxy) for proxy in field if proxy.name in ("nginx", "haproxy")) / 2

        def turn(proxy: Proxy) -> float:
            with proxy.server.only_now(), reloading(proxy, job):
                return load.p99_ms(proxy, max(1, round(self.seconds)) + 2 * job.reloads, rate, 5 * job.reloads)

        with near.field(job) as field:
            _warm_up, *rounds = [{proxy.name: turn(proxy) for proxy in field} for _ in range(1 + self.rounds)]
        self.report(f"{title}, at {rate:.0f} requests a second", rounds)

    def store(self, title: str) -> None:
        machine.require(["redis-server"])
        port = machine.free_port()
        redis = ["redis-server", "--bind", "127.0.0.1", "--port", port, "--save", "", "--dir", self.folder]
        with machine.serving(machine.LOAD_CORE, redis, port, self.folder / "redis.log"):
            self.against_itself(title, replace(self.job, sessions={"keep": True, "store": f"redis://127.0.0.1:{port}"}), Wrk())


@contextmanager
def reloading(proxy: Proxy, job: Job) -> Iterator[None]:
    """Takes a backend out and puts it back, one change a second."""
    done = threading.Event()

    def churn() -> None:
        for number in range(600 * job.reloads):
            if done.wait(1 if number else 0.3):
                return
            proxy.reload(replace(job, backends=job.backends[1 - proxy.reloads % 2 :]))

    thread = threading.Thread(target=churn)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def rows(race: Race) -> dict[str, Callable[[], None]]:
    http, tcp, many = race.job, replace(race.job, protocol="tcp"), Job(race.ports)

    def cpu(title: str, job: Job, client: Client) -> Callable[[], None]:
        return lambda: race.against_peers(title, job, client)

    def keys(title: str, count: int) -> Callable[[], None]:
        return lambda: race.against_itself(title, replace(http, sessions={"capacity": count, "idle": "1h"}), Wrk(keys=count))

    return {
        "small": cpu("Small HTTP/1.1 requests, µs each", http, Wrk()),
        "light": cpu("The same from only 4 connections, µs each", http, Wrk(connections=4)),
        "connect": cpu("A new connection per request, µs each", http, Wrk(close=True)),
        "large": cpu("1 MiB responses, µs each", replace(http, bulk=True), Wrk("/1.bin", connections=16)),
        "tcp": cpu("TCP, small exchanges, µs each", tcp, Wrk()),
        "bulk": cpu("TCP, bulk, µs per MiB", replace(tcp, bulk=True), Wrk("/64.bin", connections=4)),
        "tls": cpu("Small requests over TLS, µs each", replace(http, protocol="tls"), Wrk(scheme="https")),
        "http2": cpu("Small requests over HTTP/2, µs each", replace(http, protocol="http2"), load.h2load),
        "medium": cpu("30 KB responses over HTTP/1.1, µs each", replace(http, medium=True), Wrk("/medium")),
        "medium-http2": cpu("30 KB responses over HTTP/2, µs each", replace(http, protocol="http2", medium=True), partial(load.h2load, paths="medium/paths")),
        "medium-tls": cpu("30 KB responses over TLS, µs each", replace(http, protocol="tls", medium=True), Wrk("/medium", scheme="https")),
        "handshake": cpu("A full TLS handshake and a request, µs each", replace(http, protocol="tls"), partial(load.handshaking, False)),
        "resumed": cpu("A resumed TLS handshake and a request, µs each", replace(http, protocol="tls"), partial(load.handshaking, True)),
        "grpc": lambda: race.grpc("gRPC calls to HTTP/2 backends, µs each"),
        "websocket": lambda: race.websockets("WebSocket messages, µs each way and back"),
        "sessions": lambda: race.sessions("Every request brings a learned id, µs each"),
        "failover": lambda: race.failover("A key whose owner is down, among 1,000 backends, µs per request"),
        "many": cpu("Small requests to 1,000 backends, µs each", many, Wrk()),
        "learn": lambda: race.learning("Every response sets a new id, µs each"),
        "json": lambda: race.json_keys("The key in 1 KiB of JSON, µs each", 1 << 10),
        "json-large": lambda: race.json_keys("The key in 60 KiB of JSON, µs each", 60 << 10),
        "idle-http": lambda: race.idle("An idle HTTP connection, KiB", http),
        "idle-tcp": lambda: race.idle("An idle TCP connection, KiB", tcp),
        "latency": lambda: race.latency("p99 latency, ms", http),
        "reloads": lambda: race.latency("p99 while 1,000 backends reload each second, ms", replace(many, reloads=True)),
        "backends": lambda: race.against_itself("1,000 backends, µs per request", many, Wrk()),
        "million": keys("A million live keys, µs per request", 1_000_000),
        "ten-million": keys("Ten million live keys, µs per request", 10_000_000),
        "store": lambda: race.store("Known keys with a store, µs per request"),
        "baseline": lambda: race.against_baseline("Kept cookies and no new id, against another build, µs per request"),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=", ".join(rows(Race(Path(), [], [], 0, 0))) + " (default: all)")
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--seconds", type=float, default=1, help="for each proxy in a round")
    parser.add_argument("--no-envoy", action="store_true", help="leave out Envoy and Caddy")
    parser.add_argument("--baseline", metavar="PATH", help="another Stickler binary, for the row `baseline`")
    options = parser.parse_args()
    if "baseline" in options.rows and not options.baseline:
        parser.error("the row `baseline` needs --baseline PATH")
    if options.baseline and not machine.find(options.baseline):
        parser.error(f"--baseline: {options.baseline} is not a program")
    machine.require(["nginx", "haproxy", "wrk", "h2load", "openssl", "taskset", "chrt"])
    proxies.binary()
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)

    names: list[Name] = ["stickler", "nginx", "nginx-1.31", "haproxy", *DISTANT * (not options.no_envoy)]
    if not proxies.sticky_nginx():
        print(f"nginx 1.31 is left out: {proxies.NO_STICKY_NGINX}", file=sys.stderr)
    with tempfile.TemporaryDirectory() as folder:
        race = Race(Path(folder), [machine.free_port() for _ in range(1000)], names, options.rounds, options.seconds, options.baseline)
        known = rows(race)
        if unknown := set(options.rows) - set(known):
            parser.error(f"no such row: {', '.join(unknown)}")
        print("| Work | Ratio to the best other: median (range) | Medians |\n|---|---|---|")
        with load.backend(race.ports, race.folder):
            for row in options.rows or [row for row in known if row != "baseline" or options.baseline]:
                known[row]()


if __name__ == "__main__":
    main()
