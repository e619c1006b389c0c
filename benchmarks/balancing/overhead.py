"""What a request costs the balancer itself, beside HAProxy, nginx and Envoy.

Run `python -m benchmarks.balancing.overhead`. wrk's requests take no time. The balancer has the first core to
itself, with metrics and learned sizes on; wrk and the servers share the others. Behind the peers and the backend
path nginx answers at once, and behind the worker path stand `timer` workers.
"""

import os
import re
import statistics
import subprocess
from contextlib import ExitStack

import cyclopts
import psutil

from benchmarks.support import peers
from benchmarks.support.rows import show
from sizewise.config.setting_types import Count
from sizewise.config.units import parse_time
from tests.integration.processes import Processes


def wrk(url: str, connections: int, seconds: int) -> tuple[int, float, float]:
    """The requests answered, their rate, and their median latency."""
    flags = "-t1", f"-c{connections}", f"-d{seconds}s", "--latency"
    output = subprocess.run([peers.find("wrk"), *flags, url], capture_output=True, text=True, check=True).stdout
    if "Non-2xx" in output or "Socket errors" in output:
        raise SystemExit(f"some requests to {url} failed:\n{output}")
    median, requests, rate = re.search(r"(?s) 50%\s+(\S+).*?(\d+) requests in.*/sec:\s+(\S+)\nTr", output).groups()
    return int(requests), float(rate), parse_time(median)


def sample(balancer: peers.Running, connections: int, seconds: int) -> dict[str, float]:
    process = psutil.Process(balancer.pid)
    before = sum(process.cpu_times()[:2])
    requests, rate, _ = wrk(balancer.url, connections, seconds)
    return {
        "cpu_us_per_request": (sum(process.cpu_times()[:2]) - before) / requests * 1e6,
        "requests_per_second": rate,
        "latency_us_at_one_connection": wrk(balancer.url, 1, 1)[2] * 1e6,
        "memory_mb": process.memory_info().rss / 1e6,
    }


def main(
    *, servers: Count = 2, connections: Count = 64, seconds: Count = 3, rounds: Count = 5, json: bool = False
) -> None:
    """Each figure is the median over the rounds, in which the balancers take turns."""
    first, *others = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, others or [first])  # Whatever we start inherits this.
    with Processes() as started, ExitStack() as stack:
        urls = [stack.enter_context(peers.run(peers.nginx)).url for _ in range(servers)]
        ours = {
            "Sizewise, workers": started.dispatcher(started.workers(servers, "--task=timer"), "--default-size=0"),
            "Sizewise, backends": started.dispatcher([], *(f"--backend={url}" for url in urls)),
        }
        balancers = {name: peers.Running(each.url, each.pid) for name, each in ours.items()}
        for name, peer in (("HAProxy", peers.haproxy), ("nginx", peers.nginx), ("Envoy", peers.envoy)):
            balancers[name] = stack.enter_context(peers.run(peer, [url.removeprefix("http://") for url in urls]))
        for balancer in balancers.values():
            for thread in psutil.Process(balancer.pid).threads():
                os.sched_setaffinity(thread.id, [first])
            wrk(balancer.url, connections, 1)
        taken = [
            {name: sample(each, connections, seconds) for name, each in balancers.items()} for _ in range(rounds)
        ]

    rows = []
    for name in balancers:
        figures = {key: round(statistics.median(each[name][key] for each in taken), 1) for key in taken[0][name]}
        for peer in ("HAProxy", "Envoy"):
            ratios = [each[name]["cpu_us_per_request"] / each[peer]["cpu_us_per_request"] for each in taken]
            figures[f"cpu_over_{peer}"] = round(statistics.median(ratios), 2)
        rows.append({"balancer": name, **figures})
    show(rows, json)


if __name__ == "__main__":
    cyclopts.run(main)
