"""Real Sizewise processes on free ports, for tests and benchmarks."""

import asyncio
import contextlib
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections import deque
from contextlib import ExitStack
from pathlib import Path

import psutil

from sizewise.runtime.process import LIFELINE

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Process:
    """A worker or a dispatcher. It has started once `wait_ready` returns, and ends when its parent does."""

    def __init__(self, *arguments, env=None, cwd=None, prefix=()):
        self._lifeline, theirs = socket.socketpair()
        self._lifeline.settimeout(60)
        self._lines = self._lifeline.makefile()
        self._log = tempfile.NamedTemporaryFile()  # noqa: SIM115
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("SIZEWISE_")}
        with theirs:
            self.popen = subprocess.Popen(
                [*prefix, sys.executable, "-P", "-m", "sizewise", *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stderr=self._log,
                env={**inherited, **(env or {}), LIFELINE: str(theirs.fileno())},
                cwd=cwd,
                pass_fds=[theirs.fileno()],
            )
        self.pid = self.popen.pid

    def wait_ready(self):
        """Also waits for the end of a reload."""
        line = self._lines.readline()
        assert line, f"it exited with {self.popen.wait()}: {self.log}"
        addresses = json.loads(line)
        self.address, self.admin = addresses["listen"], addresses.get("admin")
        self.url = f"http://{addresses.get('http', self.address)}"
        return self

    @property
    def log(self):
        return Path(self._log.name).read_text(errors="replace")

    @property
    def cpu_seconds(self):
        return sum(psutil.Process(self.pid).cpu_times()[:2])

    def get(self, path):
        """From the admin port."""
        with _DIRECT.open(f"http://{self.admin}{path}", timeout=30) as response:
            return response.read().decode()

    def status(self):
        return json.loads(self.get("/status"))

    def signal(self, number):
        self.popen.send_signal(number)

    def close(self):
        self.popen.kill()
        self.popen.wait()
        for each in (self._lines, self._lifeline, self._log):
            each.close()


class Processes(ExitStack):
    """Starts processes with an admin port each, and kills them at the end."""

    def __init__(self):
        super().__init__()
        self.all = []

    def spawn(self, command, *flags, listen=0, **options):
        process = Process(command, "--listen", listen, "--admin", 0, *flags, **options)
        self.callback(process.close)
        self.all.append(process)
        return process

    def worker(self, *flags, **options):
        return self.spawn("worker", *flags, **options).wait_ready()

    def workers(self, count, *flags, **options):
        return [each.wait_ready() for each in [self.spawn("worker", *flags, **options) for _ in range(count)]]

    def dispatcher(self, workers, *flags, **options):
        """Each worker is a `Process` or an address."""
        named = [f"--worker={getattr(each, 'address', each)}" for each in workers]
        return self.spawn("dispatcher", *named, *flags, **options).wait_ready()


async def until(condition, timeout=30):
    """Wait for the condition to give something true, and return that."""
    began = time.monotonic()
    while not (result := condition()):
        waited = time.monotonic() - began
        assert waited < timeout, "the condition did not come true"
        await asyncio.sleep(min(max(waited / 20, 0.01), 0.1))  # Asking for a status costs both sides CPU time.
    return result


_PORTS = deque(range(first := 12_000 + os.getpid() % 64 * 256, first + 256))
"""Below those that the kernel hands out, so that nobody gets one by chance. Each test process has its own."""


def free_port():
    """For a program that cannot be given port 0."""
    for _ in range(len(_PORTS)):
        _PORTS.rotate()
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", _PORTS[0])):
            return _PORTS[0]
    raise OSError("no port is free")
