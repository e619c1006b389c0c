"""The parts of `/status` that the status page draws."""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any

from sizewise.dispatcher.core.request import Upstream
from sizewise.dispatcher.relay import Relay
from sizewise.dispatcher.upstreams.discovery import Discovery

Finished = tuple[float, float, float, float, str]
"""A job's arrival, response time, true size, service time and worker."""

_WINDOW = 10.0
_DRAWN = 1500


def describe_recent(recent: Sequence[Finished], relay: Relay, now: float) -> dict[str, Any]:
    """The last ten seconds, or as much of them as `recent` covers."""
    jobs = [job for job in recent if job[0] + job[1] > now - _WINDOW]
    span = now - jobs[0][0] - jobs[0][1] if len(jobs) == len(recent) > 1000 else _WINDOW
    times = sorted(job[1] for job in jobs)
    ended = [
        {
            "worker": worker,
            "size": size,
            "service": service,
            "arrived": arrival - now,
            "ended": arrival + took - now,
        }
        for arrival, took, size, service, worker in jobs[-_DRAWN:]
    ]
    open_ = [
        {"worker": request.upstream and request.upstream.view.name, "size": job.size, "arrived": job.arrival - now}
        for job, request in itertools.islice(relay.requests.items(), _DRAWN)
    ]
    return {
        "rate": len(jobs) / span,
        "mean": sum(times) / len(times) if times else None,
        "p50": times[len(times) // 2] if times else None,
        "p99": times[len(times) * 99 // 100] if times else None,
        "timeline": ended + open_,
    }


def describe_workers(relay: Relay, discovery: Discovery, now: float) -> list[dict[str, Any]]:
    relay.router.catch_up(now)
    absent = {"state": "down", "jobs": 0, "in_flight": 0, "work": 0.0, "running": [], "waiting": []}
    workers = {connector.name: {"name": connector.name, **absent} for connector in discovery.connectors}
    in_flight = Counter[Upstream]()
    for request in relay.requests.values():
        if request.upstream:
            in_flight[request.upstream] += 0 if request.slotless else request.slots
    states = dict.fromkeys(in_flight, "draining")
    states |= {
        each: "aside" if each in relay.upstreams.ejected else "up" for each in relay.upstreams.present.values()
    }
    for upstream, state in sorted(states.items(), key=lambda each: each[1] != "draining"):
        workers[upstream.view.name] = _describe(upstream, state, in_flight[upstream], now)
    return [workers[name] for name in sorted(workers)]


def _describe(upstream: Upstream, state: str, in_flight: int, now: float) -> dict[str, Any]:
    view = upstream.view
    running, waiting = view.split(now)
    return {
        "name": view.name,
        "state": state,
        "task": upstream.task,
        "scheduler": upstream.scheduler,
        "speed": view.speed,
        "slots": view.slots,
        "models": sorted(view.models),
        "jobs": view.jobs,
        "in_flight": in_flight,
        "work": view.work(now),
        "running": running[:64],
        "waiting": sorted(waiting)[:64],
    }
