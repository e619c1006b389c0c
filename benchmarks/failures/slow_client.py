"""How much the dispatcher's memory grows while a slow client reads a 1 GB response.

Run `python -m benchmarks.failures.slow_client`. The application writes as fast as it is let. The client reads
nothing at first, and then reads at a fixed pace. A dispatcher without back-pressure would hold whatever lies
between them.
"""

import tempfile
import time
from contextlib import closing
from http.client import HTTPConnection

import cyclopts
import psutil

from benchmarks.support.rows import show
from sizewise.config.setting_types import Count, Time
from tests.integration.apps.mirror import PIECE
from tests.integration.mirrors import APPS, AS_COMMAND, uvicorn
from tests.integration.processes import Process, Processes


def download(dispatcher: Process, megabytes: int, pace: int, stall: float) -> dict[str, float]:
    memory, pieces = psutil.Process(dispatcher.pid).memory_info, -(-megabytes * 10**6 // PIECE)
    before = peak = memory().rss
    http = HTTPConnection(dispatcher.address, timeout=30)
    with closing(http), tempfile.NamedTemporaryFile() as progress:
        http.request("GET", f"/flood?pieces={pieces}&progress={progress.name}")
        response, start, received = http.getresponse(), time.monotonic(), 0
        while piece := response.read(10**6):
            received += len(piece)
            time.sleep(max(start + stall + received / (pace * 1e6) - time.monotonic(), 0))
            peak = max(peak, memory().rss)
    if received != pieces * PIECE:
        raise SystemExit(f"{received:,} bytes came of {pieces * PIECE:,}, with status {response.status}")
    return {
        "response_mb": round(received / 1e6),
        "seconds": round(time.monotonic() - start, 1),
        "memory_before_mb": round(before / 1e6, 1),
        "growth_mb": round((peak - before) / 1e6, 1),
    }


def main(*, megabytes: Count = 1000, pace: Count = 200, stall: Time = 2.0, json: bool = False) -> None:
    """`pace` is in megabytes a second, and begins after `stall`."""
    with Processes() as start, uvicorn() as backend:
        dispatchers = {
            "backend": start.dispatcher([], f"--backend=http://{backend}"),
            "wsgi": start.dispatcher([start.worker("--wsgi=mirror:wsgi", "--processes=1", cwd=APPS)]),
            "command": start.dispatcher([start.worker(f"--command={AS_COMMAND}")]),
        }
        show([{"path": path, **download(each, megabytes, pace, stall)} for path, each in dispatchers.items()], json)


if __name__ == "__main__":
    cyclopts.run(main)
