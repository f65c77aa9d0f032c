#!/usr/bin/env python3
"""Follows 1,000 pods on a real API server, with one change a second and with none."""

import json
import statistics
import tempfile
import threading
import time
from datetime import datetime
from pathlib import Path

from rig import kubernetes, load, machine, proxies

PODS: int = 1000
IN_A_SLICE: int = 100
RATE: int = 3000
SECONDS: int = 10
ROUNDS: int = 4
SLICES: str = "/apis/discovery.k8s.io/v1/namespaces/default/endpointslices"


def endpoint_slice(number: int, port: int, first_name: int) -> object:
    """A new name for its first pod makes one pod go and another come."""
    numbers = range(number * IN_A_SLICE, (number + 1) * IN_A_SLICE)
    names = [f"web-{number}-{first_name}", *(f"web-{pod}" for pod in numbers[1:])]
    return {
        "metadata": {"name": f"web-{number}", "labels": {"kubernetes.io/service-name": "web"}},
        "addressType": "IPv4",
        "ports": [{"name": "http", "port": port}],
        "endpoints": [
            {"addresses": [str(kubernetes.NETWORK[10 + pod])], "targetRef": {"kind": "Pod", "name": name}}
            for pod, name in zip(numbers, names, strict=True)
        ],
    }


def measure(plane: kubernetes.ControlPlane, proxy: proxies.Proxy, port: int) -> None:
    written: dict[str, float] = {}

    def churn(done: threading.Event) -> None:
        began = time.monotonic()
        for second in range(SECONDS):
            if done.wait(began + second - time.monotonic()):
                return
            number, name = len(written) % (PODS // IN_A_SLICE), len(written) + 1
            written[f"web-{number}-{name}"] = time.time()
            plane.call("PATCH", f"{SLICES}/web-{number}", endpoint_slice(number, port, name))

    def one(has_churn: bool) -> tuple[float, float, float]:
        done, before = threading.Event(), proxy.server.cpu_seconds()
        thread = threading.Thread(target=churn if has_churn else threading.Event.wait, args=(done,))
        thread.start()
        p99 = load.p99_ms(proxy, SECONDS, RATE, 0)
        done.set()
        thread.join()
        time.sleep(1)
        return p99, (proxy.server.cpu_seconds() - before) / SECONDS * 100, proxy.server.resident_kib() / 1024

    one(False)  # To warm up.
    rounds = [(one(False), one(True)) for _ in range(ROUNDS)]
    for title, results in zip(("No change", "One change a second"), zip(*rounds, strict=True), strict=True):
        p99, cpu, memory = (statistics.median(column) for column in zip(*results, strict=True))
        print(f"{title}: p99 {p99:.1f} ms at {RATE} requests a second, {cpu:.0f}% of a core, {memory:.0f} MiB")
    lines = [json.loads(line) for line in proxy.file.with_suffix(".log").read_text().splitlines()]
    applied = {name: line["time"] for line in lines for name in line.get("added", "").split(",")}
    delays = [datetime.fromisoformat(applied[name]).timestamp() - at for name, at in written.items()]
    print(f"From the write to the swap: median {statistics.median(delays):.2f} s, longest {max(delays):.2f} s of {len(delays)}")


def main() -> None:
    machine.require(["nginx", "openssl", "taskset", "chrt", "ip"])
    binary = proxies.binary()
    kubernetes.isolate()
    with tempfile.TemporaryDirectory() as name, kubernetes.control_plane(Path(name)) as plane:
        folder, app, port = Path(name), machine.free_port(), machine.free_port()
        for number in range(PODS // IN_A_SLICE):
            plane.call("POST", SLICES, endpoint_slice(number, app, 0))
        server = f"server {{ listen {app} backlog=4096; return 200 {'x' * 64}; }}"
        (folder / "app.conf").write_text(f"{proxies.nginx_main(folder, 'app')} http {{ {proxies.nginx_http(folder)} {server} }}")
        pool = {"key": {"header": "X-User"}, "sessions": {"keep": True}, "backends": [{"kubernetes": "web"}]}
        config = {"workers": 1, "log": {"format": "json"}, "listeners": [{"address": port}], "pools": {"web": pool}}
        file = folder / "stickler.yaml"
        file.write_text(json.dumps(config))
        stickler = ["env", f"KUBECONFIG={plane.kubeconfig}", binary, "run", file]
        with (
            machine.serving(machine.LOAD_CORE, ["nginx", "-e", "stderr", "-c", folder / "app.conf"], app, folder / "app.log"),
            machine.serving(machine.PROXY_CORE, stickler, port, file.with_suffix(".log")) as running,
        ):
            measure(plane, proxies.Proxy("stickler", port, file, running), app)


if __name__ == "__main__":
    main()
