"""Compares CPU costs on a machine whose speed drifts.

A shared machine's speed changes by a third from one second to the next. So the clients of all the
proxies run at once but take turns, each stopped but for a tenth of a second at a time, and every
proxy meets the same drift.
"""

import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from . import machine

TURN_SECONDS: float = 0.1
GLANCE_SECONDS: float = 0.003


@dataclass(frozen=True)
class Load:
    """A client that ends by itself, and how to read the work done from what it prints."""

    server: machine.Server
    command: Sequence[object]
    work_done: Callable[[str], float]


class _Runner:
    def __init__(self, load: Load, stack: ExitStack) -> None:
        self.load, self.stack = load, stack
        self.output = stack.enter_context(tempfile.TemporaryFile("w+"))
        self.client: subprocess.Popen[bytes] | None = None
        self.cpu_seconds = 0.0

    def is_done(self) -> bool:
        return self.client is not None and self.client.poll() is not None

    def take_turn(self) -> None:
        before = self.load.server.cpu_seconds()
        if self.client is None:
            command = machine.pinned(machine.LOAD_CORE, self.load.command)
            self.client = self.stack.enter_context(subprocess.Popen(command, stdout=self.output, stderr=self.output))
            self.stack.callback(self.client.kill)
        self.client.send_signal(signal.SIGCONT)
        time.sleep(TURN_SECONDS)
        self.client.send_signal(signal.SIGSTOP)
        self.cpu_seconds += self._settled_cpu_seconds() - before

    def _settled_cpu_seconds(self) -> float:
        """Waits for the requests that were in flight, so that this proxy is charged for them."""
        used = self.load.server.cpu_seconds()
        for _ in range(30):
            time.sleep(GLANCE_SECONDS)
            earlier, used = used, self.load.server.cpu_seconds()
            if used - earlier < GLANCE_SECONDS / 20:
                break
        return used

    def cpu_us(self) -> float:
        self.output.seek(0)
        return self.cpu_seconds * 1e6 / self.load.work_done(self.output.read())


def cpu_us(loads: Sequence[Load], seconds: int) -> list[float]:
    """Each server's CPU time per unit of work. The clients must end in about `seconds`."""
    deadline = time.monotonic() + seconds + 30
    with ExitStack() as stack:
        runners = [_Runner(load, stack) for load in loads]
        while unfinished := [runner for runner in runners if not runner.is_done()]:
            if time.monotonic() > deadline:
                sys.exit(f"{unfinished[0].load.command[0]} did not end")
            for runner in unfinished:
                runner.take_turn()
        return [runner.cpu_us() for runner in runners]
