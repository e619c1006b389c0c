"""Application servers side by side: starting one, its memory, and its answers under closed and open load.

Every server has all the machine's cores, which it shares with the load generator and any database.
"""

import asyncio
import contextlib
import http.client
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from benchmarks.support.peers import find
from sizewise.loadgen.live.client import measure, run_live
from sizewise.loadgen.workloads.workload import JobClass, Workload
from sizewise.model.distributions import Constant
from sizewise.runtime.machine import cores
from tests.integration.processes import free_port

CORES = cores()
GRANIAN = "Granian"
APPS = Path(__file__).parents[1] / "serving/apps"


def python(module: str, *arguments: str) -> list[str]:
    return [sys.executable, "-m", module, *arguments]


def sizewise(*flags: str) -> list[str]:
    return python("sizewise", "up", "--port={port}", *flags)


def granian(interface: str, target: str) -> dict[str, list[str]]:
    threads = ["--blocking-threads=1"] * (interface == "wsgi")
    flags = f"--interface={interface}", "--port={port}", f"--workers={CORES}", *threads
    return {GRANIAN: python("granian", *flags, target)}


@dataclass
class Server:
    port: int
    process: psutil.Popen
    ready: float = 0.0
    """Seconds from its start to its first good answer."""

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    @property
    def family(self) -> list[psutil.Process]:
        return [self.process, *self.process.children(recursive=True)]

    @property
    def memory(self) -> float:
        """MB of PSS, over all its processes."""
        total = 0
        for each in self.family:
            with contextlib.suppress(psutil.Error):
                total += each.memory_full_info().pss
        return total / 1e6

    def get(self, path: str) -> float:
        return self.fetch(path)[0]

    def fetch(self, path: str, source: str = "127.0.0.1") -> tuple[float, bytes]:
        """How long a good answer takes, and its body."""
        start = time.perf_counter()
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, 60, (source, 0))) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            body = response.read()
        if response.status != 200:
            raise ConnectionError(f"{path} gave {response.status}")
        return time.perf_counter() - start, body

    def time_alone(self, path: str, requests: int = 15) -> float:
        return statistics.median(self.get(path) for _ in range(requests))

    def _hammer(self, seconds: int) -> subprocess.Popen:
        command = [find("wrk"), "-t1", "-c16", f"-d{seconds}s", "--timeout=30s", self.url]
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)

    def saturate(self, seconds: int) -> dict[str, float]:
        """Sixteen closed-loop clients on the home page."""
        said = self._hammer(seconds).communicate()[0]
        self.get("/")  # It waits behind what they have left.
        return {
            "per_second": float(re.search(r"Requests/sec: +(\S+)", said)[1]),
            "errors": sum(map(int, re.findall(r"(?:responses:|connect|read|write|timeout) (\d+)", said))),
        }

    def footprint(self) -> dict[str, float]:
        """After four seconds under those clients."""
        with self._hammer(5) as wrk:
            time.sleep(4)
            found = {"memory_mb": self.memory, "processes": len(self.family)}
            wrk.communicate()
        return found

    def offer(self, rates: Mapping[str, float], duration: float, seed: int) -> dict[str, np.ndarray]:
        """One Poisson stream for each path, with no sizes. Gives the response times in milliseconds."""

        async def together():
            streams = (
                Workload(
                    classes=(JobClass(1.0, 1, Constant(0)),), rate=rate, duration=duration, seed=100 * seed + n
                )
                for n, rate in enumerate(rates.values())
            )
            sending = (
                measure([self.url + at], each, at, declare=False) for at, each in zip(rates, streams, strict=True)
            )
            return await asyncio.gather(*sending)

        results = run_live(together())
        if failed := [each.run.warnings for each in results if each.run.errors]:
            raise SystemExit(f"requests failed: {failed}")
        return {each.run.setup: np.asarray(each.records.response) * 1e3 for each in results}


@contextlib.contextmanager
def serving(command: Sequence[str], folder: Path, path: str = "/", **variables: str) -> Iterator[Server]:
    """`{port}` in the command, and the variable PORT, say where to listen."""
    port, start = free_port(), time.perf_counter()
    words = [word.replace("{port}", str(port), 1) if "--serve" not in word else word for word in command]
    environment = {**os.environ, **variables, "PORT": str(port)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package is compiled already.
    with tempfile.TemporaryFile("w+") as log:
        server = Server(port, psutil.Popen(words, cwd=folder, env=environment, stdout=log, stderr=log))
        try:
            while not server.ready:
                try:
                    server.get(path)
                    server.ready = time.perf_counter() - start
                except ConnectionError:
                    if server.process.poll() is not None or time.perf_counter() > start + 120:
                        log.seek(0)
                        raise SystemExit(f"{words} did not start: {log.read()}") from None
                    time.sleep(0.01)
            yield server
        finally:
            family = server.family if server.process.poll() is None else []
            server.process.terminate()
            for each in psutil.wait_procs(family, timeout=5)[1]:
                each.kill()


@contextlib.contextmanager
def postgresql(folder: Path) -> Iterator[str]:
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [Path(shutil.which("initdb") or "")]
    if not found[-1].is_file():
        raise SystemExit("PostgreSQL is not installed; on Debian: apt-get install postgresql")
    user, port = "nobody" if os.geteuid() == 0 else None, free_port()  # It refuses to run as root.
    if user:
        shutil.chown(folder, user)

    def run(program: str, *arguments: object) -> None:
        command = [found[-1].with_name(program), *map(str, arguments)]
        subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

    run("initdb", "-D", "data", "-U", "shop", "--auth=trust", "--no-sync")
    options = f"-p {port} -h 127.0.0.1 -k {folder} -c synchronous_commit=off"
    run("pg_ctl", "start", "-D", "data", "-l", "log", "-o", options)
    try:
        address = f"postgresql://shop@127.0.0.1:{port}/postgres"
        run("psql", address, "-c", "create table stock as select 0 as sold, 0 as price")
        yield address
    finally:
        run("pg_ctl", "stop", "-D", "data", "-m", "immediate")


def rates_for(load: float, shares: Mapping[str, float], sizes: Mapping[str, float]) -> dict[str, float]:
    total = load * CORES / sum(share * sizes[path] for path, share in shares.items())
    return {path: share * total for path, share in shares.items()}


def rounded(row: Mapping[str, object]) -> dict[str, object]:
    return {key: float(f"{x:.3g}") if isinstance(x, float) else x for key, x in row.items()}
