"""The parts of `/status` that the status page draws."""

import itertools
from collections.abc import Sequence
from typing import Any

from sizewise.dispatcher.relaying.flight import Upstream
from sizewise.dispatcher.relaying.relay import Relay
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
        {"worker": flight.upstream and flight.upstream.view.name, "size": job.size, "arrived": job.arrival - now}
        for job, flight in itertools.islice(relay.flights.items(), _DRAWN)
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
    workers = {keeper.name: {"name": keeper.name, **absent} for keeper in discovery.keepers}
    for upstream in {flight.upstream for flight in relay.flights.values()}:
        if upstream:
            workers[upstream.view.name] = _describe(upstream, "draining", now)
    for view, upstream in relay.roster.present.items():
        workers[view.name] = _describe(upstream, "aside" if upstream in relay.roster.aside else "up", now)
    return [workers[name] for name in sorted(workers)]


def _describe(upstream: Upstream, state: str, now: float) -> dict[str, Any]:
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
        "in_flight": view.in_flight,
        "work": view.work(now),
        "running": running[:64],
        "waiting": sorted(waiting)[:64],
    }
