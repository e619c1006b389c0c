"""Memory and open files over a million requests.

Run `python -m benchmarks.failures.soak [-- DISPATCHER-FLAG…]`. wrk sends the mix in `soak.lua` to one dispatcher
before `timer` workers, in rounds of a second. Each round ends with its clients hanging up in mid-request, with
large uploads that are broken off, and with a visit to every admin port.
The warm-up must fill the table of learned sizes, which takes 100,000 requests.
"""

import socket
import struct
import subprocess
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import cyclopts
import psutil

from benchmarks.support import peers
from benchmarks.support.checks import Check, conclude
from sizewise.config.setting_types import Count
from tests.integration.processes import Process, Processes

MIX = Path(__file__).with_suffix(".lua")
LARGE_BODY = bytes(8 * 10**6)
SLACK_MB = 4.0
"""The allocator takes a few steps of a megabyte while it settles. In a full run, five bytes a request are more."""


class Usage(NamedTuple):
    megabytes: float
    files: int


def usage(process: Process) -> Usage:
    """Files are the fewest seen in a moment, since the last connections may still be closing."""
    observed, files = psutil.Process(process.pid), []
    for _ in range(10):
        files.append(observed.num_fds())
        time.sleep(0.03)
    return Usage(round(observed.memory_info().rss / 1e6, 2), min(files))


def break_off_uploads(address: str) -> int:
    """One is reset half-way, and one once it is whole and waits for its answer. Returns how many there were."""
    for missing in (1000, 0):
        with socket.create_connection(address.rsplit(":", 1), timeout=30) as connection:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            head = b"PUT / HTTP/1.1\r\nHost: x\r\nJob-Size: 200ms\r\nContent-Length: %d\r\n\r\n"
            connection.sendall(head % (len(LARGE_BODY) + missing) + LARGE_BODY)
            time.sleep(0.02)
    return 2


def drive(dispatcher: Process, workers: list[Process], connections: int, requests: int) -> Counter[str]:
    """Until the dispatcher has seen that many requests in all. Returns their outcomes."""
    outcomes = Counter(dispatcher.status()["requests"])
    while (seen := outcomes.total()) < requests:
        command = peers.find("wrk"), "-t1", f"-c{connections}", "-d1s", "-s", MIX, dispatcher.url, "--", str(seen)
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
        break_off_uploads(dispatcher.address)
        for process in (dispatcher, *workers):
            process.get("/metrics")
        outcomes = Counter(dispatcher.status()["requests"])
        if outcomes.total() <= seen + 2:
            raise SystemExit(f"the dispatcher has stopped answering, after {seen} requests")
    return outcomes


def main(
    *flags: str,
    requests: Count = 1_000_000,
    warmup: Count = 200_000,
    workers: Count = 2,
    connections: Count = 128,
    json: bool = False,
) -> None:
    """`requests` includes the warm-up. `flags` go to the dispatcher."""
    if warmup >= requests:
        raise SystemExit("--warmup takes fewer than --requests")
    with Processes() as started:
        pool = started.workers(workers, "--task=timer", "--slots=4")
        dispatcher = started.dispatcher(pool, *flags)
        processes = {"dispatcher": dispatcher, **{f"worker {i}": each for i, each in enumerate(pool, 1)}}
        began = time.monotonic()
        warmup = drive(dispatcher, pool, connections, warmup).total()
        warm = {name: usage(process) for name, process in processes.items()}
        outcomes = drive(dispatcher, pool, connections, max(requests, warmup + 1))
        end = {name: usage(process) for name, process in processes.items()}
        tracebacks = sum(process.log.count("Traceback") for process in started.all)

    run = {"requests": outcomes.total(), "warm-up": warmup, "seconds": round(time.monotonic() - began), **+outcomes}
    rows = [
        {
            "process": name,
            "warm_mb": warm[name].megabytes,
            "end_mb": end[name].megabytes,
            "warm_files": warm[name].files,
            "end_files": end[name].files,
        }
        for name in processes
    ]
    checks = [
        Check("most memory gained, MB", round(max(end[n].megabytes - warm[n].megabytes for n in end), 2), SLACK_MB),
        Check("most open files gained", max(end[name].files - warm[name].files for name in end)),
        Check("requests that failed", outcomes.total() - sum(outcomes[o] for o in ("ok", "invalid", "cancelled"))),
        Check("share refused as invalid", round(outcomes["invalid"] / outcomes.total(), 3), 0.02),
        Check("tracebacks in the logs", tracebacks),
    ]
    conclude({"run": [run], "processes": rows}, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)
