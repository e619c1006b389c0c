"""What a task is: whatever runs a worker's jobs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

from sizewise.http.exchange import Exchange
from sizewise.http.listing import listed
from sizewise.model.job import Job
from sizewise.worker.runqueue import RunQueue


class Task(ABC):
    name: str
    departed: Callable[[Exchange, float | None], None]
    """Set by the worker, to be told that a job has left the run queue, with its true size if it has finished."""
    failed: Callable[[Exchange, Exception], None]
    """Set by the worker, to be told of an unexpected exception. It answers the request, and then calls `abort`."""
    changed: Callable[[], None] | None = None
    """Set by the links, to be told that a state report would now say something else."""
    preemptions = 0
    busy_seconds = 0.0
    """Summed over the slots."""

    def __init__(self, queue: RunQueue) -> None:
        self.queue = queue

    @property
    def problem(self) -> str | None:
        """Why no process can serve now. It is None for a pool that is only full, or is recycling a process."""
        return None

    async def start(self) -> None:  # noqa: B027
        """Raises `UsageError` if the user's code cannot be run."""

    async def reload(self) -> None:  # noqa: B027
        """Load the user's code again. Raises `UsageError`, and serves on as before, if that cannot be run."""

    def reopen_logs(self) -> None:  # noqa: B027
        pass

    def drain(self) -> None:  # noqa: B027
        """The worker is stopping, so what would never end by itself is to close."""

    def finish(self) -> bool:
        """No job will come any more. Returns whether all that the user's code has started has ended."""
        return True

    async def stop(self) -> None:  # noqa: B027
        """Kill what is left."""

    def holding(self, now: float) -> list[tuple[Job, float]]:
        """The jobs that have a process, each with the time for which it has run or slept there."""
        return []

    def starved(self, now: float) -> int:
        """How many jobs wait for a process, if that has gone on for some time."""
        return 0

    def connections(self) -> dict[str, int]:
        """Count the connections that the user's code keeps between requests, by server."""
        return {}

    def status(self) -> dict[str, int]:
        return {}

    def listing(self, exchanges: Iterable[Exchange], now: float) -> list[dict[str, Any]]:
        ages = dict(self.ages(now))
        return [
            listed(
                each,
                "running" if each.job in ages else "queued",
                now,
                cpu=ages.get(each.job, each.job.age) / self.queue.speed,
            )
            for each in exchanges
        ]

    @abstractmethod
    def submit(self, exchange: Exchange, uploading: bool) -> None:
        """A job that is `uploading` counts as present, but does not run before `uploaded`."""

    @abstractmethod
    def uploaded(self, job: Job) -> None: ...

    @abstractmethod
    def withdraw(self, job: Job) -> None:
        """Nobody waits for the job. It departs, unless the user's code has begun on it."""

    def abort(self, job: Job) -> None:
        """Withdraw the job, and interrupt the user's code."""
        self.withdraw(job)

    @abstractmethod
    def can_shed(self, job: Job) -> bool:
        """Whether the job can be refused without harm."""

    @abstractmethod
    def refresh(self) -> None:
        """Bring the run queue up to date, for somebody who wants to look at it."""

    @abstractmethod
    def ages(self, now: float) -> Iterable[tuple[Job, float]]:
        """Give the age of each job in service."""
