"""What a worker shows on its admin port."""

import time
from collections.abc import Iterator
from itertools import islice
from statistics import fmean
from typing import Any

from prometheus_client import Metric

from sizewise.model.job import Job
from sizewise.runtime.metrics import counter, gauge
from sizewise.worker.service import Worker

_SHOWN = 48


class Telemetry:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    def status(self) -> dict[str, Any]:
        worker, queue = self._worker, self._worker.queue
        worker.task.refresh()
        return {
            "name": worker.name,
            "scheduler": worker.settings.scheduler,
            "task": worker.tasks,
            "speed": queue.speed,
            "slots": queue.slots,
            "dispatchers": len(worker.reporter.peers),
            "jobs": len(queue.jobs),
            "work": fmean(queue.remaining() or [0.0]) * queue.used,
            "completed": worker.completed,
            "preemptions": worker.task.preemptions,
            "busy_seconds": worker.task.busy_seconds,
            "queue": self._queue(),
            "pool": worker.task.status(),
            "starved": worker.task.starved(time.monotonic()),
            "connections": worker.task.connections(),
        }

    def _queue(self) -> list[dict[str, Any]]:
        """The jobs in service, and then some of the others, with the least left first."""
        queue, running = self._worker.queue, dict(self._worker.task.ages(time.monotonic()))
        serving = queue.in_service(_SHOWN)
        rows = []
        for job in dict.fromkeys((*islice(serving, _SHOWN), *islice(queue.jobs, 4 * _SHOWN))):
            age = running.get(job, job.age)
            runs = job in serving or (job in running and not queue.jobs[job])
            state = "running" if runs else "paused" if age else "waiting"
            rows.append({"state": state, "size": job.size, "left": abs(job.size - age)})
        return sorted(rows, key=lambda row: (row["state"] != "running", row["left"]))[:_SHOWN]

    def demand(self) -> float:
        """Return the slots needed.

        A pool that is full of sleepers is at its capacity, however little CPU it uses.
        """
        now, task = time.monotonic(), self._worker.task
        if not (starved := task.starved(now)):
            return 0.0
        return self._worker.queue.slots * (1 + starved / (len(task.holding(now)) or 1))

    def holding(self) -> list[tuple[Job, float]]:
        return self._worker.task.holding(time.monotonic())

    def requests(self) -> list[dict[str, Any]]:
        return self._worker.task.listing(self._worker.exchanges, time.monotonic())

    def collect(self) -> Iterator[Metric]:
        now = self.status()
        yield gauge("worker_jobs", "Jobs at the worker, running or waiting.", now["jobs"])
        yield gauge("worker_remaining_work_seconds", "The work that those jobs have left, at speed 1.", now["work"])
        yield gauge("worker_slots", "Jobs that the worker runs at once.", now["slots"])
        yield gauge("worker_dispatchers", "Dispatchers linked to the worker.", now["dispatchers"])
        busy = now["busy_seconds"] / now["slots"]
        yield counter(
            "worker_busy_seconds", "Time at work, averaged over the slots. Its rate is the busy share.", busy
        )
        yield counter("worker_completed_jobs", "Jobs that ran to their end.", now["completed"])
        yield counter("worker_preemptions", "Times that a running job was put back to wait.", now["preemptions"])
        if pool := now["pool"]:
            states = {state: pool[state] for state in ("running", "asleep", "stopped", "sharing")}
            yield gauge("worker_requests", "Requests that the user's code has begun.", states, "state")
        if "processes" in pool:
            yield gauge("worker_processes", "Processes that hold the application.", pool["processes"])
            yield counter("worker_started_processes", "Those that have been started.", pool["started"])
            yield counter("worker_crashed_processes", "Those that have ended unasked.", pool["crashed"])
            yield gauge(
                "worker_connections", "Those that they keep between requests.", now["connections"], "server"
            )
