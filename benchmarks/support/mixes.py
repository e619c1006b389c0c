"""A mix of cheap and heavy routes, offered to several servers in turn on the same arrivals."""

import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil

from benchmarks.support.checks import Check, Row
from benchmarks.support.servers import CORES, GRANIAN, rates_for, rounded, serving


@contextmanager
def _other_cores_busy() -> Iterator[None]:
    """Virtual cores slow each other down, so a route's time on an idle machine would understate the load."""
    burners = [subprocess.Popen([sys.executable, "-c", "for _ in range(10**10): pass"]) for _ in range(CORES - 1)]
    try:
        yield
    finally:
        for each in burners:
            each.kill()
            each.wait()


def mix(
    case: str,
    servers: Mapping[str, Sequence[str]],
    folder: Path,
    shares: Mapping[str, float],
    load: float,
    duration: float,
    rounds: int,
    **variables: str,
) -> tuple[list[Row], list[Check]]:
    """The first server is ours, and the first route the cheap one. Each server sees each route three times
    first."""
    cheap, (ours, first_peer, *_) = next(iter(shares)), servers
    with serving(servers[first_peer], folder, cheap, **variables) as server, _other_cores_busy():
        rates = rates_for(load, shares, {path: server.time_alone(path) for path in shares})
    times = {name: {path: np.empty(0) for path in shares} for name in servers}
    heavy = next(path for path in shares if path.endswith(("heavy", "forecast")))
    heavy_means: dict[str, list[float]] = {name: [] for name in servers}
    busy = dict.fromkeys(servers, 0.0)
    for seed in range(rounds):
        for name, command in servers.items():
            with serving(command, folder, cheap, **variables) as server:
                for path in shares:
                    server.time_alone(path, 3)
                psutil.cpu_percent()
                for path, more in server.offer(rates, duration, seed).items():
                    times[name][path] = np.append(times[name][path], more)
                    heavy_means[name] += [more.mean()] * (path == heavy)
                busy[name] += psutil.cpu_percent() / rounds
    rows = {
        name: {f"{cheap} p99": np.quantile(each[cheap], 0.99), **{f"{at} mean": each[at].mean() for at in shares}}
        for name, each in times.items()
    }
    best = {key: min(row[key] for name, row in rows.items() if name not in (ours, GRANIAN)) for key in rows[ours]}
    checks = [
        Check(
            f"{case}: {key} ÷ the best peer's", round(figure / best[key], 3), 0.05 if key.endswith("p99") else 1.3
        )
        for key, figure in rows[ours].items()
    ]
    peers = zip(*(means for name, means in heavy_means.items() if name not in (ours, GRANIAN)), strict=True)
    worst = max(mean / min(theirs) for mean, theirs in zip(heavy_means[ours], peers, strict=True))
    checks.append(Check(f"{case}: {heavy} mean ÷ the best peer's, in the worst round", round(worst, 2), 1.15))
    return [
        rounded({"case": case, "server": name, **row, "cpu_%": busy[name]}) for name, row in rows.items()
    ], checks
