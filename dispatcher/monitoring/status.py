"""What the pages draw: `/policy`, and parts of `/status`."""

import itertools
import math
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import msgspec

from sizewise.dispatcher.configuration import policy_of
from sizewise.dispatcher.core.request import Upstream
from sizewise.dispatcher.decision_log import plain
from sizewise.dispatcher.relay import Relay
from sizewise.dispatcher.router import describe_reset
from sizewise.dispatcher.upstreams.discovery import Discovery

Finished = tuple[float, float, float, float, str]
"""A job's arrival, response time, true size, service time and worker."""

_WINDOW = 10.0
_DRAWN = 1500
_LARGEST_STATE = 2**21


def describe_policy(relay: Relay) -> dict[str, Any]:
    router, now = relay.router, time.monotonic()
    try:
        if len(encoded := msgspec.json.encode(router.policy.state(), enc_hook=plain)) > _LARGEST_STATE:
            raise ValueError("it is over 2MiB")
        state = msgspec.json.decode(encoded, type=dict[str, Any])
    except Exception as error:
        state = {"error": f"the policy's state cannot be shown: {error!r:.200}"}
    if router.policy.wants.resets:
        resets = [{"age": now - each[0], **describe_reset(*each[1:])} for each in router.resets]
        (state["guardrails"] if isinstance(state.get("guardrails"), dict) else state)["resets"] = resets
    return {**state, "policy": policy_of(relay.settings), "subset": [each.name for each in router.members]}


def describe_sizes(recent: Sequence[Finished], now: float) -> list[dict[str, float]]:
    """The last ten seconds' response times, for each half of a power of ten in size."""
    classes = defaultdict[int, list[Finished]](list)
    for job in recent:
        if job[0] + job[1] > now - _WINDOW:
            classes[math.floor(2 * math.log10(max(job[2], 1e-6)) + 1e-9)].append(job)
    return [
        {
            "from": 10 ** (step / 2),
            "to": 10 ** ((step + 1) / 2),
            "jobs": len(jobs),
            "mean": sum([job[1] for job in jobs]) / len(jobs),
            "service": sum([job[3] for job in jobs]) / len(jobs),
        }
        for step, jobs in sorted(classes.items())
    ]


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
        "admin": upstream.admin,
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
