"""The Flask example under Sizewise and under gunicorn, on the same arrivals and the same single core.

Run `python -m benchmarks.serving.flask_example`. The first core holds all of a server: for Sizewise that is the
dispatcher, the worker and its children. The load generator has the others. Load is reckoned from what each route
takes on an idle sync worker.

Each server is warmed with three requests to each route. No size reaches Sizewise, which learns them from those
and the run. The load generator always writes a Job-Size, so it is 0 on both routes, and the dispatcher drops it.
"""

import asyncio
import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import cyclopts
import numpy as np

from benchmarks.support.rows import show
from loadgen.live.client import measure, run_live
from loadgen.results import Measured
from loadgen.workloads.workload import JobClass, Workload
from sizewise.config.setting_types import Duration, Integer, Positive
from sizewise.http.client import Origin
from sizewise.model.distributions import Constant
from tests.integration.processes import Processes

EXAMPLES = Path(__file__).parents[2] / "examples"
CHEAP, HEAVY = "/products/7", "/products/7/forecast"
SHARES = {CHEAP: 0.9, HEAVY: 0.1}
FIRST, *OTHERS = sorted(os.sched_getaffinity(0))
PINNED = "taskset", "--cpu-list", str(FIRST)


@contextmanager
def sizewise() -> Iterator[str]:
    with Processes() as start:
        worker = start.worker("--wsgi=flask_app:app", cwd=EXAMPLES, prefix=PINNED)
        yield start.dispatcher([worker], "--ignore-job-headers", prefix=PINNED).url


@contextmanager
def gunicorn(*flags: str) -> Iterator[str]:
    with socket.create_server(("127.0.0.1", 0)) as listener, tempfile.TemporaryDirectory() as folder:
        options = f"--bind=fd://{listener.fileno()}", f"--pythonpath={EXAMPLES}", "--preload", "--log-level=error"
        command = *PINNED, sys.executable, "-m", "gunicorn", *options, *flags, "flask_app:app"
        with subprocess.Popen(command, cwd=folder, pass_fds=[listener.fileno()]) as server:
            try:
                yield f"http://127.0.0.1:{listener.getsockname()[1]}"
            finally:
                server.terminate()


SERVERS = {
    "Sizewise": sizewise,
    "gunicorn, 1 sync worker": gunicorn,
    "gunicorn, 3 sync workers": partial(gunicorn, "--workers=3"),  # 2 × cores + 1, as its manual advises.
    "gunicorn, 1 worker of 8 threads": partial(gunicorn, "--threads=8"),  # As many as our worker has processes.
}


async def time_alone(url: str, route: str, requests: int) -> float:
    origin, times = Origin(url), []
    for _ in range(requests):
        start = time.perf_counter()
        status, _ = await asyncio.wait_for(origin.ask("GET", route.encode()), 30)
        times.append(time.perf_counter() - start)
        if status != 200:
            raise SystemExit(f"{route} gave {status}")
    return statistics.median(times)


async def offer(url: str, name: str, rate: float, duration: float, seed: int) -> list[Measured]:
    """One Poisson stream for each route, which together are one Poisson stream."""
    sizeless = (JobClass(1.0, 1, Constant(0)),)
    streams = {
        url + route: Workload(classes=sizeless, rate=rate * share, duration=duration, seed=2 * seed + number)
        for number, (route, share) in enumerate(SHARES.items())
    }
    return await asyncio.gather(*(measure([target], stream, name) for target, stream in streams.items()))


def main(*, load: Positive = 0.8, duration: Duration = 34.0, seed: Integer = 1, json: bool = False) -> None:
    """`duration` is for each of the four servers."""
    os.sched_setaffinity(0, OTHERS or [FIRST])
    with gunicorn() as url:
        sizes = {route: run_live(time_alone(url, route, 15)) for route in SHARES}
    rate = load / sum(share * sizes[route] for route, share in SHARES.items())

    rows = []
    for name, server in SERVERS.items():
        with server() as url:
            for route in SHARES:
                run_live(time_alone(url, route, 3))
            results = run_live(offer(url, name, rate, duration, seed))
        cheap, heavy = (np.asarray(each.records.response) * 1e3 for each in results)
        if not (cheap.size and heavy.size):
            raise SystemExit(f"{name} answered no request on one of the routes; try a longer --duration")
        figures = {
            "cheap_p50_ms": np.median(cheap),
            "cheap_p99_ms": np.quantile(cheap, 0.99),
            "heavy_mean_ms": heavy.mean(),
            "mean_ms": np.concatenate([cheap, heavy]).mean(),
            "heavy_alone_ms": sizes[HEAVY] * 1e3,
            "lag_p99_ms": results[0].run.lag_p99 * 1e3,
        }
        counts = {
            "jobs": sum(each.run.jobs for each in results),
            "errors": sum(each.run.errors for each in results),
        }
        rows.append({"server": name, **counts, **{key: round(float(x), 1) for key, x in figures.items()}})
    for row in rows:
        row["cheap_p99_over_Sizewise"] = round(row["cheap_p99_ms"] / rows[0]["cheap_p99_ms"], 1)
    show(rows, json)


if __name__ == "__main__":
    cyclopts.run(main)
