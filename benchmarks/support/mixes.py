"""A mix of quick and heavy routes, offered to several servers in turn on the same arrivals."""

import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psutil

from benchmarks.support.checks import Check, Row
from benchmarks.support.servers import CORES, Server, rates_for, rounded, serving


@contextmanager
def busy_programs(count: int) -> Iterator[None]:
    burners = [subprocess.Popen([sys.executable, "-c", "for _ in range(10**11): pass"]) for _ in range(count)]
    try:
        yield
    finally:
        for each in burners:
            each.kill()
            each.wait()


@contextmanager
def all_serving(
    commands: Mapping[str, Sequence[str]], folder: Path, paths: Sequence[str], **variables: str
) -> Iterator[dict[str, Server]]:
    """Each server has seen each route three times. An idle one takes no CPU time from the others."""
    with ExitStack() as stack:
        up = {
            name: stack.enter_context(serving(each, folder, paths[0], **variables))
            for name, each in commands.items()
        }
        for server in up.values():
            for path in paths:
                server.time_alone(path, 3)
        yield up


def measure_rates(
    server: Server, load: float, shares: Mapping[str, float], cores: float = CORES
) -> dict[str, float]:
    """`shares` are of the requests. Virtual cores slow each other down, so the others are busy meanwhile."""
    with busy_programs(CORES - 1):
        sizes = {path: server.time_alone(path, 15 if share > 0.05 else 3) for path, share in shares.items()}
    return rates_for(load * cores / CORES, shares, sizes)


def in_turns(
    case: str, servers: Mapping[str, Server], rates: Mapping[str, float], duration: float, rounds: int
) -> dict[str, Row]:
    """A row for each server, over all rounds together. The first route is the quick one."""
    times = {name: {path: np.empty(0) for path in rates} for name in servers}
    busy, quick = dict.fromkeys(servers, 0.0), next(iter(rates))
    for seed in range(rounds):
        for name, server in servers.items():
            psutil.cpu_percent()
            for path, more in server.offer(rates, duration, seed).items():
                times[name][path] = np.append(times[name][path], more)
            busy[name] += psutil.cpu_percent() / rounds
    return {
        name: rounded(
            {"case": case, "server": name, f"{quick} p99": np.quantile(each[quick], 0.99)}
            | {f"{path} mean": each[path].mean() for path in rates}
            | {"cpu_%": busy[name]}
        )
        for name, each in times.items()
    }


def ratio(rows: Mapping[str, Row], key: str, most: float, peer: str | None = None) -> Check:
    """The first row is ours. Without `peer`, it is held against the best of the others."""
    ours, *others = rows.values()
    theirs = rows[peer] if peer else min(others, key=lambda row: row[key])
    return Check(f"{ours['case']}: {key} ÷ {theirs['server']}", round(ours[key] / theirs[key], 2), most)
