"""How fast one load generator process can send, and how late.

Run `python -m benchmarks.balancing.generator`. The target is another process that answers at once, with the headers
that a dispatcher would send, and does nothing else. So what limits the rate is the generator.
"""

import asyncio
import multiprocessing
import socket
from collections.abc import Iterator
from contextlib import contextmanager

import cyclopts
import uvloop

from benchmarks.support.rows import show
from sizewise.config.address import LOOPBACK
from sizewise.config.setting_types import Duration
from sizewise.loadgen.live.client import measure, run_live
from sizewise.loadgen.workloads.options import Sweep
from sizewise.loadgen.workloads.workload import JobClass, Workload
from sizewise.model.distributions import Exponential
from sizewise.runtime.process import allow_many_files

RESPONSE = (
    b"HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\nDate: Thu, 01 Jan 2026 00:00:00 GMT\r\n"
    b"Job-Worker: 127.0.0.1:9000\r\nServer-Timing: queue;dur=0.000, service;dur=0.010\r\n"
    b"Content-Length: 5\r\n\r\ndone\n"
)


class Responder(asyncio.Protocol):
    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self.transport = transport

    def data_received(self, data: bytes) -> None:
        self.transport.write(RESPONSE * data.count(b"\r\n\r\n"))


def respond(listener: socket.socket) -> None:
    parent, loop = multiprocessing.parent_process(), uvloop.new_event_loop()
    assert parent
    allow_many_files()
    loop.run_until_complete(loop.create_server(Responder, sock=listener, backlog=4096))
    loop.add_reader(parent.sentinel, loop.stop)
    loop.run_forever()


@contextmanager
def target() -> Iterator[str]:
    with socket.create_server((LOOPBACK, 0)) as listener:
        process = multiprocessing.get_context("fork").Process(target=respond, args=(listener,))
        process.start()
        try:
            yield f"http://{LOOPBACK}:{listener.getsockname()[1]}"
        finally:
            process.terminate()


def row(url: str, rate: float, duration: float) -> dict[str, object]:
    workload = Workload(classes=(JobClass(1.0, 1, Exponential(0.001)),), rate=rate, duration=duration)
    run = run_live(measure([url], workload, f"{rate:g} a second")).run
    assert run.lag_p99 is not None
    sent, cores = run.details["sent_rate"], run.details["generator_cores"]
    return {
        "target": rate,
        "sent": round(sent, 1),
        "off_percent": round(100 * (sent / rate - 1), 2),
        "lag_p99_ms": round(run.lag_p99 * 1e3, 3),
        "cores": round(cores, 3),
        "cpu_us_per_request": round(cores / sent * 1e6),
        "errors": run.errors,
        "machine_busy": round(run.details["machine_busy"], 2),
    }


def main(*, rates: Sweep = (450.0, 5000.0), duration: Duration = 20.0, json: bool = False) -> None:
    """Send at each rate for `duration`. Chance alone puts n Poisson arrivals off their rate by about 1/√n."""
    with target() as url:
        show([row(url, rate, max(duration, 1)) for rate in rates], json)


if __name__ == "__main__":
    cyclopts.run(main)
