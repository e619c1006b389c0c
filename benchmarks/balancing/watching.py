"""What the live page costs a dispatcher, and whether the demo shows Guardrails' gain.

    python -m benchmarks.balancing.watching [cost] [demo]

A dispatcher has one thread, so the share of a core that the page takes is the share of its throughput. That is
measured directly, just after a burst has filled its record of recent jobs, since 3% is within the noise of a rate.
"""

import signal
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import cyclopts
import msgspec

from benchmarks.balancing.overhead import cpu_seconds, wrk
from benchmarks.support.checks import Check, conclude
from tests.integration.processes import Process, Processes


def state(page: Process) -> dict:
    with urllib.request.urlopen(f"{page.url}/state") as response:
        return msgspec.json.decode(response.read())


def cost(workers: int) -> list[Check]:
    with Processes() as started:
        pool = [each for _ in range(workers // 10) for each in started.workers(10, "--task=timer")]
        dispatcher = started.dispatcher(pool)
        page = started.enter_context(closing(Process("watch", dispatcher.admin, "--listen=0"))).wait_ready()
        shares = []
        for is_open in False, True:
            wrk(dispatcher.url, 64, 2)
            began, used = time.monotonic(), cpu_seconds(dispatcher.pid)
            for _ in range(16):
                time.sleep(0.45)
                if is_open:
                    state(page)
            shares.append((cpu_seconds(dispatcher.pid) - used) / (time.monotonic() - began))
    return [Check(f"an open page, with {workers} workers: % of a core", round(100 * (shares[1] - shares[0]), 1), 3)]


def demo(seed: int) -> Check:
    began = time.monotonic()
    with closing(Process("demo", "--watch", "--listen=0", f"--seed={seed}")) as page:
        page.wait_ready()
        time.sleep(began + 29 - time.monotonic())
        plain, guarded = state(page)["demo"]["means"]
        page.signal(signal.SIGINT)
        page.popen.wait()
    return Check(f"seed {seed}, after 29 s: the guarded mean ÷ the plain one", round(guarded / plain, 2), 0.9)


def main(*parts: str, workers: int = 100, seeds: int = 10, json: bool = False) -> None:
    checks = cost(workers) if "cost" in parts or not parts else []
    with ThreadPoolExecutor(2) as threads:
        checks += threads.map(demo, range(1, seeds + 1)) if "demo" in parts or not parts else ()
    conclude({}, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)
