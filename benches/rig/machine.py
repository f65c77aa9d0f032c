"""Starts programs on one core each, reads what they cost, and always stops them."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

ROOT: Path = Path(__file__).resolve().parents[2]
CORES: list[int] = sorted(os.sched_getaffinity(0))
PROXY_CORE: int = CORES[-1]
LOAD_CORE: int = CORES[0]
# Below the range from which the system picks the ports of outgoing connections.
_PORTS: Iterator[int] = iter(range(12_000, 32_000))


def find(program: str) -> str | None:
    return shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin:{ROOT}/.venv/bin")


def require(programs: Iterable[str]) -> None:
    """Nothing is installed on the user's behalf."""
    missing = [program for program in programs if not find(program)]
    if missing:
        sys.exit(f"missing: {', '.join(missing)}. On Debian, .ci/install installs them.")


def stickler() -> str:
    """The binary to measure: $STICKLER, or else a release build of this checkout."""
    if "STICKLER" in os.environ:
        return os.environ["STICKLER"]
    subprocess.run(["cargo", "build", "--release", "--locked"], cwd=ROOT, check=True)
    return str(ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release/stickler")


def free_port() -> int:
    for port in _PORTS:
        with socket.socket() as trial:
            try:
                trial.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port
    sys.exit("there is no free port")


def pinned(core: int, command: Sequence[object]) -> list[str]:
    return ["taskset", "-c", str(core), find(str(command[0])) or str(command[0]), *map(str, command[1:])]


def output(command: Sequence[object], seconds: float) -> str:
    """Runs a load generator, which must be done in about this time."""
    done = subprocess.run(pinned(LOAD_CORE, command), capture_output=True, text=True, timeout=seconds + 60)
    if done.returncode:
        sys.exit(f"{command[0]} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


class Server:
    """A running program and its children."""

    def __init__(self, process: subprocess.Popen[bytes]) -> None:
        self.process = process

    def _family(self) -> list[Path]:
        family = [Path(f"/proc/{self.process.pid}")]
        for member in family:
            for children in member.glob("task/*/children"):
                family += [Path("/proc", child) for child in children.read_text().split()]
        return family

    @contextmanager
    def only_now(self) -> Iterator[None]:
        """Leaves it stopped, so that its probes and reloads cannot delay another's requests."""
        os.killpg(self.process.pid, signal.SIGCONT)
        time.sleep(0.5)
        yield
        os.killpg(self.process.pid, signal.SIGSTOP)

    def cpu_seconds(self) -> float:
        """User and system time of all threads. /proc gives it only in hundredths of a second, so
        this reads each process's clock, by the number that `clock_getcpuclockid` would give."""
        return sum(time.clock_gettime(~int(member.name) << 3 | 2) for member in self._family())

    def resident_kib(self) -> int:
        """Without pages of files, which belong to no connection or key."""
        lines = [line.split() for member in self._family() for line in (member / "status").read_text().splitlines()]
        return sum(int(line[1]) for line in lines if line[0] in ("RssAnon:", "RssShmem:"))


@contextmanager
def serving(core: int, command: Sequence[object], port: int, log: Path) -> Iterator[Server]:
    with log.open("wb") as sink:
        environment = {**os.environ, "STATE_DIRECTORY": str(log.parent)}
        process = subprocess.Popen(pinned(core, command), stdout=sink, stderr=sink, start_new_session=True, env=environment)
    try:
        deadline = time.monotonic() + 30
        while not _is_open(port):
            if process.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"{command[0]} did not start:\n{log.read_text()}")
            time.sleep(0.05)
        yield Server(process)
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _is_open(port: int) -> bool:
    with socket.socket() as trial:
        return trial.connect_ex(("127.0.0.1", port)) == 0
