"""What a request costs the balancer itself, beside HAProxy, nginx and Envoy.

Run `python -m benchmarks.balancing.overhead`. wrk's requests take no time. They have a browser's headers, with a
new path, cookie and request id each time. The balancer has the first core to
itself, with metrics and learned sizes on; wrk and the servers share the others. Behind the peers and the backend
path nginx answers at once, and behind the worker path stand `timer` workers.
"""

import os
import re
import statistics
import subprocess
from contextlib import ExitStack
from pathlib import Path

import cyclopts
import psutil

from benchmarks.support import peers
from benchmarks.support.checks import Check, conclude
from sizewise.config.setting_types import Count
from sizewise.config.units import parse_time
from tests.integration.processes import Processes

BROWSER = Path(peers.__file__).with_name("browser.lua")


def wrk(url: str, connections: int, seconds: int, *pause: str) -> tuple[int, float, float]:
    """The requests answered, their rate, and their median latency."""
    flags = "-t1", f"-c{connections}", f"-d{seconds}s", "--latency", f"--script={BROWSER}"
    output = subprocess.run(
        [peers.find("wrk"), *flags, url, "--", *pause], capture_output=True, text=True, check=True
    ).stdout
    if "Non-2xx" in output or "Socket errors" in output:
        raise SystemExit(f"some requests to {url} failed:\n{output}")
    median, requests, rate = re.search(r"(?s) 50%\s+(\S+).*?(\d+) requests in.*/sec:\s+(\S+)\nTr", output).groups()
    return int(requests), float(rate), parse_time(median)


def cpu_seconds(pid: int) -> float:
    """To the nanosecond, which psutil does not give."""
    return sum(int(each.read_text().split()[0]) for each in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9


def sample(balancer: peers.Running, connections: int, seconds: int) -> dict[str, float]:
    start = cpu_seconds(balancer.pid)
    requests, rate, _ = wrk(balancer.url, connections, seconds)
    middle = cpu_seconds(balancer.pid)
    few, _, latency = wrk(balancer.url, 6, seconds, "20")
    return {
        "cpu_us_saturated": (middle - start) / requests * 1e6,
        "cpu_us_at_300": (cpu_seconds(balancer.pid) - middle) / few * 1e6,
        "requests_per_second": rate,
        "latency_us_at_300": latency * 1e6,
        "memory_mb": psutil.Process(balancer.pid).memory_info().rss / 1e6,
    }


def main(
    *,
    servers: Count = 2,
    connections: Count = 64,
    seconds: Count = 3,
    rounds: Count = 5,
    others: bool = True,
    json: bool = False,
) -> None:
    """Each figure is the median over rounds in which the balancers take turns. `others` adds nginx and Envoy."""
    first, *rest = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, rest or [first])  # Whatever we start inherits this.
    with Processes() as started, ExitStack() as stack:
        urls = [stack.enter_context(peers.run(peers.nginx)).url for _ in range(servers)]
        ours = {
            "Sizewise, workers": started.dispatcher(started.workers(servers, "--task=timer"), "--default-size=0"),
            "Sizewise, backends": started.dispatcher([], *(f"--backend={url}" for url in urls)),
        }
        balancers = {name: peers.Running(each.url, each.pid) for name, each in ours.items()}
        for name, peer in (("HAProxy", peers.haproxy), ("nginx", peers.nginx), ("Envoy", peers.envoy))[
            : 3 if others else 1
        ]:
            balancers[name] = stack.enter_context(peers.run(peer, [url.removeprefix("http://") for url in urls]))
        for balancer in balancers.values():
            for thread in psutil.Process(balancer.pid).threads():
                os.sched_setaffinity(thread.id, [first])
            wrk(balancer.url, connections, 1)
        taken = [
            {name: sample(each, connections, seconds) for name, each in balancers.items()} for _ in range(rounds)
        ]

    rows, checks = [], []
    for name in balancers:
        figures = {key: round(statistics.median(each[name][key] for each in taken), 1) for key in taken[0][name]}
        for key, most in ("saturated", 2), ("at_300", 2.5):
            ratios = [each[name][f"cpu_us_{key}"] / each["HAProxy"][f"cpu_us_{key}"] for each in taken]
            figures[f"over_HAProxy_{key}"] = ratio = round(statistics.median(ratios), 2)
            checks += [Check(f"{name}: CPU ÷ HAProxy's, {key}", ratio, most)] * (name in ours)
        rows.append({"balancer": name, **figures})
    conclude({"balancers": rows}, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)
