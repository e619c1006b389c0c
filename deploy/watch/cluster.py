"""One look at a cluster, through its admin ports. They are asked only when a page asks."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import aiohttp

from sizewise.config.address import Address

Json = dict[str, Any]
_TIMEOUT = aiohttp.ClientTimeout(total=1.5)
_WINDOW = 10.0
"""Seconds over which rates are taken."""


class ClusterView:
    def __init__(self, admins: Callable[[], Iterable[Address]]) -> None:
        """`admins` are those of dispatchers or workers. The dispatchers tell where their workers' are."""
        self._admins = admins
        self._names: dict[str, tuple[str, str]] = {}
        """For each admin port that has ever answered, the kind and the name of its process."""
        self._worker_admins: dict[str, str] = {}
        self._totals: dict[str, deque[tuple[float, float, float, float]]] = {}
        """For each dispatcher, its clock and its totals of work, requests and messages."""

    async def look(self, session: aiohttp.ClientSession) -> Json:
        given = list(dict.fromkeys(map(str, self._admins())))
        asked = dict.fromkeys((*given, *self._worker_admins.values()))
        answers = dict(zip(asked, await asyncio.gather(*(self._ask(session, each) for each in asked)), strict=True))
        dispatchers, believed, true = [], dict[str, Json](), dict[str, Json]()
        for admin, answer in answers.items():
            kind, name = self._names.get(admin, ("dispatcher", admin))
            if kind == "worker":
                true[admin] = {"name": name, **answer}
            elif admin in given:
                dispatchers.append({"name": name, **answer, "admin": admin, **self._rates(admin, answer)})
                for worker in dispatchers[-1].pop("workers", ()):
                    if worker["state"] != "down" or worker["name"] not in believed:
                        believed[worker["name"]] = worker
                    if own := answer.get("worker"):  # It is in the dispatcher's own process.
                        true[worker["name"]] = own
        known = self._worker_admins | {name: each["admin"] for name, each in believed.items() if each.get("admin")}
        listening = any("problem" not in each for each in dispatchers)
        self._worker_admins = {name: admin for name, admin in known.items() if name in believed or not listening}
        workers = []
        for name in dict.fromkeys((*believed, *self._worker_admins)):
            found = true.pop(self._worker_admins.get(name, name), {})
            workers.append(_worker(name, believed.get(name), found))
        workers += [_worker(each["name"], None, each) for admin, each in true.items() if admin in given]
        return {"dispatchers": dispatchers, "workers": sorted(workers, key=lambda each: each["name"])}

    async def _ask(self, session: aiohttp.ClientSession, admin: str) -> Json:
        """A process's state, or `problem`."""

        async def get(path: str) -> Json | None:
            async with session.get(f"http://{admin}{path}", timeout=_TIMEOUT, allow_redirects=False) as response:
                return dict(await response.json()) if response.status != 404 else None

        is_worker = admin in self._worker_admins.values() or self._names.get(admin, [""])[0] == "worker"
        try:
            if not is_worker and (overview := await get("/overview")):
                self._names[admin] = "dispatcher", overview["name"] or admin
                return {**overview, "policy": await get("/policy")}
            if (status := await get("/status")) and "scheduler" in status:
                self._names[admin] = "worker", status["name"]
                return status
            return {"problem": "it is not the admin port of Sizewise 0.4 or later"}
        except (TimeoutError, aiohttp.ClientConnectionError, aiohttp.ClientPayloadError):
            if is_worker:
                self._names.setdefault(admin, ("worker", admin))
            return {"problem": "it does not answer"}
        except (aiohttp.ClientError, ValueError, TypeError, KeyError):
            return {"problem": "it is not an admin port of Sizewise"}

    def _rates(self, admin: str, answer: Json) -> Json:
        if "problem" in answer:
            self._totals.pop(admin, None)
            return {}
        totals = self._totals.setdefault(admin, deque())
        now = answer["clock"], answer["offered_work"], sum(answer["requests"].values()), answer["messages"]
        while totals and (totals[0][0] < now[0] - _WINDOW or totals[0][2] > now[2]):
            totals.popleft()
        totals.append(now)
        span, work, requests, messages = (new - old for new, old in zip(now, totals[0], strict=True))
        return (
            {"rates": {"work": work / span, "requests": requests / span, "messages": messages / span}}
            if span
            else {}
        )


def _worker(name: str, believed: Json | None, true: Json) -> Json:
    """Describe a worker from its own status if that is available, and otherwise from a dispatcher's."""
    if "queue" in true:
        shown = {key: true[key] for key in ("scheduler", "speed", "slots", "jobs", "queue", "preemptions")}
        return {"name": name, "state": believed["state"] if believed else "up", **shown}
    if not believed or believed["state"] == "down":
        return {"name": name, "state": "down", "jobs": 0, "queue": []}
    queue = [{"state": key, "size": left, "left": left} for key in ("running", "waiting") for left in believed[key]]
    shown = {key: believed[key] for key in ("state", "scheduler", "speed", "slots", "jobs")}
    return {"name": name, **shown, "queue": queue, "believed": True}
