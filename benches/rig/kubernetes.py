"""A real Kubernetes control plane, with no kubelet, in namespaces of its own.

EndpointSlices refuse loopback addresses, so pods get theirs from a range that is put on `lo` there.
"""

import http.client
import json
import os
import ssl
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from ipaddress import IPv4Network
from pathlib import Path
from typing import Any, TypeVar

from .machine import ROOT

T = TypeVar("T")
PROGRAMS: Path = ROOT / ".conda/cluster/bin"
NETWORK: IPv4Network = IPv4Network("10.99.0.0/16")
HOST: str = str(NETWORK[1])
PORT: int = 6443
TOKEN: str = "for-tests"


def isolate() -> None:
    """Runs this program again with no network but its own. All that it starts ends with it."""
    if not (PROGRAMS / "kube-apiserver").exists():
        sys.exit("Kubernetes is missing. .ci/install installs it if it finds micromamba.")
    if os.getpid() != 1:
        as_root = ["--map-root-user"] * (os.geteuid() != 0)
        namespaces = [*as_root, "--net", "--mount", "--pid", "--mount-proc", "--kill-child"]
        os.execvp("unshare", ["unshare", *namespaces, sys.executable, *sys.argv])
    for words in ("link set lo up", f"address add {HOST}/{NETWORK.prefixlen} dev lo"):
        subprocess.run(["ip", *words.split()], check=True, env={"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"})


def until(what: str, found: Callable[[], T | None], seconds: float = 120) -> T:
    """An error of the network counts as not yet."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        try:
            if result := found():
                return result
        except (OSError, http.client.HTTPException):
            pass
        time.sleep(0.1)
    raise TimeoutError(f"gave up waiting for {what}")


class ControlPlane:
    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self.folder, self.stack = folder, stack
        self.authority = folder / "apiserver.crt"
        self.kubeconfig = folder / "kubeconfig"
        (folder / "tokens").write_text(f"{TOKEN},tester,1,system:masters\n")
        subprocess.run(["openssl", "genrsa", "-out", folder / "accounts.key", "2048"], check=True, capture_output=True)
        named = {
            "cluster": {"server": f"https://{HOST}:{PORT}", "certificate-authority": str(self.authority)},
            "user": {"token": TOKEN},
            "context": {"cluster": "it", "user": "it"},
        }
        lists = {f"{kind}s": [{"name": "it", kind: settings}] for kind, settings in named.items()}
        self.kubeconfig.write_text(json.dumps({"apiVersion": "v1", "kind": "Config", "current-context": "it", **lists}))
        self._start("etcd", [f"--data-dir={folder}/etcd", "--unsafe-no-fsync"])
        self.start_api_server()

    def _start(self, program: str, flags: Sequence[str]) -> subprocess.Popen[bytes]:
        log = self.stack.enter_context((self.folder / f"{program}.log").open("ab"))
        process = self.stack.enter_context(subprocess.Popen([PROGRAMS / program, *flags], stdout=log, stderr=log))
        self.stack.callback(process.kill)
        return process

    def start_api_server(self) -> None:
        key = self.folder / "accounts.key"
        flags = {
            "advertise-address": HOST,
            "authorization-mode": "RBAC",
            "cert-dir": self.folder,
            "etcd-servers": "http://127.0.0.1:2379",
            "service-account-issuer": "tests",
            "service-account-key-file": key,
            "service-account-signing-key-file": key,
            "service-cluster-ip-range": "10.100.0.0/24",
            "token-auth-file": self.folder / "tokens",
        }
        self.api_server = self._start("kube-apiserver", [f"--{name}={value}" for name, value in flags.items()])
        until("the API server", lambda: self.call("GET", "/readyz") and self.call("GET", "/api/v1/namespaces/default"))

    def start_controllers(self) -> None:
        controllers = "--controllers=deployment,endpointslice,replicaset,serviceaccount"
        flags = [f"--kubeconfig={self.kubeconfig}", controllers, "--leader-elect=false", "--secure-port=0"]
        self._start("kube-controller-manager", flags)

    def call(self, method: str, path: str, body: object = None) -> Any:
        """Raises `OSError` unless the API server has done it."""
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        context = ssl.create_default_context(cafile=self.authority)
        with closing(http.client.HTTPSConnection(HOST, PORT, timeout=10, context=context)) as connection:
            text = None if body is None else json.dumps(body)
            connection.request(method, path, text, {"Authorization": f"Bearer {TOKEN}", "Content-Type": kind})
            response = connection.getresponse()
            answer = response.read()
        if response.status >= 300:
            raise OSError(f"{method} {path}: {answer.decode()}")
        return json.loads(answer) if answer.startswith(b"{") else answer

    def kubectl(self, *words: object) -> None:
        settings = [f"--kubeconfig={self.kubeconfig}", f"--cache-dir={self.folder}/cache"]
        subprocess.run([PROGRAMS / "kubectl", *settings, *map(str, words)], check=True, timeout=60, stdout=subprocess.DEVNULL)


@contextmanager
def control_plane(folder: Path) -> Iterator[ControlPlane]:
    with ExitStack() as stack:
        yield ControlPlane(folder, stack)
