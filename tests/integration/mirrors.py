"""Running `apps/mirror.py` on each path, and steering its requests."""

import json
import shlex
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import psutil

from tests.integration.processes import until

APPS = Path(__file__).parent / "apps"
AS_COMMAND = shlex.join([sys.executable, "-I", "-S", str(APPS / "mirror.py")])


@contextmanager
def uvicorn(*flags, app="mirror:asgi", folder=APPS):
    """Gives its HOST:PORT, which takes connections at once and answers them when the server is up."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        options = "--lifespan=off", "--log-level=critical", "--no-proxy-headers", f"--fd={listener.fileno()}"
        command = sys.executable, "-m", "uvicorn", app, *options, *flags
        server = subprocess.Popen(command, cwd=folder, pass_fds=[listener.fileno()])
        address = f"127.0.0.1:{listener.getsockname()[1]}"
    try:
        yield address
    finally:
        server.kill()
        server.wait()


class Gate:
    """Holds one request, inside the application, until it is opened."""

    def __init__(self, path):
        self.path = path
        self.linger = f"/linger?gate={path}"
        self.spin = f"{self.linger}&spin=1"

    @property
    def reached(self):
        return Path(f"{self.path}.pid").exists()

    @property
    def unwound(self):
        return Path(f"{self.path}.unwound").exists()

    @property
    def finished(self):
        return Path(f"{self.path}.finished").exists()

    def rest(self, resting=True):
        """A request that spins sleeps instead."""
        Path(f"{self.path}.rest").touch() if resting else Path(f"{self.path}.rest").unlink()

    async def process(self):
        await until(lambda: self.reached)
        return psutil.Process(int(Path(f"{self.path}.pid").read_text()))

    def open(self):
        self.path.touch()


def gates(folder, count):
    return [Gate(folder / f"gate{number}") for number in range(count)]


def stopped(process):
    return process.status() == psutil.STATUS_STOPPED


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def stalled(progress):
    """How many pieces /flood has written when it gets no further."""
    before, deadline = 0, time.monotonic() + 30
    while (now := progress.stat().st_size if progress.exists() else 0) != before or not now:
        assert time.monotonic() < deadline
        before = now
        time.sleep(0.2)
    return now


def family(worker):
    """Every process below the worker that has not ended."""
    return [each for each in psutil.Process(worker.pid).children(recursive=True) if not gone(each)]


def pid_of(response):
    assert response.status == 200, response.data
    return json.loads(response.data)["pid"]
