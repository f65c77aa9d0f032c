#!/usr/bin/env python3
"""Counts system calls and user-space instructions for each request, on Stickler and nginx.

Both run under callgrind, twice, and the difference leaves out their start. They are then far slower than
their clients, so each wake-up finds many requests, as on a proxy that is fully loaded.
"""

import tempfile
from pathlib import Path

from rig import load, machine, proxies

FEW: int = 2_000
MANY: int = 12_000
WORK: dict[str, tuple[bool, list[str]]] = {
    "Small HTTP/1.1 requests": (False, ["--h1", "-c64"]),
    "A new connection per request": (False, ["--h1", "-c64", "-H", "Connection: close"]),
    "Small requests over HTTP/2": (True, ["-c16", "-m4"]),
}


def totals(name: proxies.Name, job: proxies.Job, client: list[object], folder: Path) -> list[int]:
    """Instructions and system calls."""
    port = machine.free_port()
    file, counts = folder / f"{port}.yaml", folder / f"{port}.counts"
    proxies._save(name, job, port, file)
    program = [proxies.binary(), "run"] if name == "stickler" else [machine.find("nginx"), "-g", "master_process off;", "-c"]
    valgrind = ["valgrind", "--tool=callgrind", "--collect-systime=yes", f"--callgrind-out-file={counts}"]
    with machine.serving(machine.PROXY_CORE, [*valgrind, *program, file], port, file.with_suffix(".log")) as server:
        text = machine.output(["h2load", *client, "-B", f"http://127.0.0.1:{port}", "-i", folder / "paths"], 120)
        assert " 0 failed, 0 errored" in text, text
        server.process.terminate()
        server.process.wait(60)
    [summary] = [line for line in counts.read_text().splitlines() if line.startswith("totals:")]
    return [int(count) for count in summary.split()[1:3]]


def main() -> None:
    machine.require(["nginx", "h2load", "openssl", "taskset", "valgrind"])
    ports, fields = [machine.free_port() for _ in range(4)], [word for field in load.FIELDS for word in ("-H", field)]
    print("| For each request | System calls: Stickler | nginx | Instructions: Stickler | nginx |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name, load.backend(ports, Path(name)):
        for title, (is_http2, flags) in WORK.items():
            job, each = proxies.Job(ports, "http2" if is_http2 else "http"), []
            for proxy in ("stickler", "nginx"):
                few, many = (totals(proxy, job, [*flags, *fields, "-H", "X-User: a", "-n", n], Path(name)) for n in (FEW, MANY))
                each.append([(more - less) / (MANY - FEW) for less, more in zip(few, many, strict=True)])
            print(f"| {title} | {each[0][1]:.2f} | {each[1][1]:.2f} | {each[0][0]:,.0f} | {each[1][0]:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
