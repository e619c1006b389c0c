"""Whether Locust keeps its arrival rate while the cluster is overloaded.

Run `python -m benchmarks.balancing.locust_rate`. Arrivals are counted where they land, in the dispatcher's access
log.
"""

import asyncio
import json
import socket
import sys
import tempfile
from pathlib import Path

import cyclopts

from benchmarks.support.rows import show
from sizewise.config.clusterfile import Layout
from sizewise.config.setting_types import Duration, Positive
from sizewise.config.settings import DispatcherSettings, WorkerSettings
from sizewise.deploy.launching.launcher import Launcher
from sizewise.deploy.launching.member import FREE_PORT
from sizewise.loadgen.live.client import run_live
from sizewise.loadgen.live.local_cluster import urls_of
from sizewise.loadgen.locustpath import LOCUSTFILE

WORKERS = 2


async def locust(options: list[str], workers: int) -> None:
    with socket.create_server((FREE_PORT.host, 0)) as spare:
        port = spare.getsockname()[1]
    master = f"--master --master-bind-host {FREE_PORT.host} --master-bind-port {port} --expect-workers {workers}"
    roles = [options + (master.split() if workers else [])] + [f"--worker --master-port {port}".split()] * workers
    command = sys.executable, "-m", "locust", "-f", LOCUSTFILE, "--loglevel", "ERROR", "--only-summary"
    quiet = asyncio.subprocess.DEVNULL
    processes = [
        await asyncio.create_subprocess_exec(*command, *role, stdin=quiet, stdout=quiet, stderr=quiet)
        for role in roles
    ]
    try:
        if status := await processes[0].wait():
            sys.exit(f"Locust exited with status {status}")
    finally:
        for process in processes:
            if process.returncode is None:
                process.kill()
            await process.wait()


async def row(workers: int, rate: float, load: float, duration: float) -> dict[str, object]:
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "access.log")
        dispatcher = DispatcherSettings(listen=FREE_PORT, access_log=str(log), log_level="warning")
        worker = WorkerSettings(listen=FREE_PORT, task="timer", scheduler="fcfs", log_level="warning")
        async with Launcher(Layout((dispatcher,), (worker,) * WORKERS), restart=False) as launcher:
            options = f"--headless -H {urls_of(launcher)[0]} -u 4 -r 100 -t {duration:.0f}s --rate {rate}"
            await locust([*options.split(), "--sizes", f"exp:mean={load * WORKERS / rate}"], workers)
        entries = [json.loads(line) for line in log.read_text().splitlines()]
    times = [entry["time"] for entry in entries]
    arrived = (len(times) - 1) / (max(times) - min(times))
    return {
        "locust_workers": workers,
        "load": load,
        "target": rate,
        "arrived": round(arrived, 1),
        "off_percent": round(100 * (arrived / rate - 1), 2),
        "unanswered_at_the_end": sum(entry["status"] != 200 for entry in entries),
        "longest_response_s": round(max(entry["response"] for entry in entries), 2),
    }


def main(*, rate: Positive = 500.0, load: Positive = 1.5, duration: Duration = 20.0, json: bool = False) -> None:
    """Run Locust in one process, and then as a master with two workers.

    Chance alone puts n Poisson arrivals off their rate by about 1/√n.
    """
    show([run_live(row(workers, rate, load, max(duration, 1))) for workers in (0, 2)], json)


if __name__ == "__main__":
    cyclopts.run(main)
