"""What a dispatcher believes about each worker. It never asks: it adds up what it was told and what it sent."""

import math
from abc import ABC, abstractmethod

from sizewise.model.job import Job
from sizewise.wire.forecast import Forecast
from sizewise.wire.messages import Report, fold

_NO_REPORT = Report()


class WorkerView(ABC):
    """One worker, as a policy sees it. Sizes are in seconds at speed 1, and include other dispatchers' jobs."""

    def __init__(self, name: str, speed: float = 1.0, slots: int = 1, widest: int | None = None) -> None:
        self.name, self.speed, self.slots = name, speed, slots
        self.capacity = speed * slots
        self.widest = widest or slots
        """The most slots that one job may need here."""
        self.in_flight = 0
        """The slots needed by this dispatcher's own unanswered jobs."""
        self.digest = 0
        """The running hash of the jobs sent."""
        self.reported_at = 0.0
        self.models: frozenset[str] = frozenset()
        self.forecast: Forecast | None = None
        """What is believed of a worker that tells only news. The router keeps it moving."""

    def serves(self, job: Job) -> bool:
        model = job.placement.model
        return job.slots <= self.widest and (model is None or (model in self.models if model else not self.models))

    @property
    @abstractmethod
    def jobs(self) -> int: ...

    @property
    @abstractmethod
    def used(self) -> int:
        """The slots that its jobs need, running or not."""

    @property
    @abstractmethod
    def value(self) -> float:
        """The sum of its jobs' values."""

    @abstractmethod
    def remaining(self, now: float) -> list[float]:
        """What each job has left, once for each slot that it needs.

        For a long queue this is a sketch, in which each entry stands for `used / len(entries)` of them.
        """

    def work(self, now: float) -> float:
        """All the work that remains."""
        if not (used := self.used):
            return 0.0
        remaining = self.remaining(now)
        return sum(remaining) * used / (len(remaining) or 1)

    def overlap(self, size: float, now: float) -> float:
        """Σ min(r, size) over `remaining`: on one SRPT slot, the delay that such a job suffers and causes."""
        remaining, total = self.remaining(now), 0.0
        for left in remaining:
            total += left if left < size else size
        return total * self.used / (len(remaining) or 1)

    def split(self, now: float) -> tuple[list[float], list[float]]:
        """`remaining`, as the jobs in service and the others."""
        remaining = self.remaining(now)
        return remaining[: self.slots], remaining[self.slots :]

    def sent(self, job: Job, now: float) -> None:
        self.in_flight += job.slots
        self.digest = fold(self.digest, job.id)

    def released(self, job: Job, now: float) -> None:
        self.in_flight -= job.slots

    def retract(self, job: Job, digest: int, now: float) -> None:
        """The last job was counted but never sent. `digest` is the hash from before it."""
        self.released(job, now)
        self.digest = digest

    def emptied(self, now: float) -> None:  # noqa: B027
        """The worker has no jobs, and had received all of ours. That is news if its report is yet to come."""


class ReportedView(WorkerView):
    """The worker's last report, aged, plus the jobs that it had not received by then."""

    def __init__(self, name: str, speed: float = 1.0, slots: int = 1, widest: int | None = None) -> None:
        super().__init__(name, speed, slots, widest)
        self.report = _NO_REPORT
        self._sent = self._used = 0
        self._unreported: dict[Job, int] = {}
        """Each with its place among the jobs sent, from 1."""
        self._sizes: list[float] | None = None
        """Theirs, once for each slot, if that is at hand. A burst of arrivals would list them again and again."""

    def update(self, report: Report, now: float) -> None:
        self.report, self.reported_at, self._used = report, now, report.used
        self._sizes = None
        if self._unreported:
            self._unreported = {job: n for job, n in self._unreported.items() if n > report.received}
            self._used += sum(job.slots for job in self._unreported)
        self.forecast = forecast = Forecast(report, self.speed, self.slots, now) if report.foreseeable else None
        if forecast and self._unreported:
            for job in self._unreported:
                forecast.add(job.size, now)

    def emptied(self, now: float) -> None:
        if self._used and not self.forecast:
            self.update(Report(self._sent, dispatchers=self.report.dispatchers), now)

    def sent(self, job: Job, now: float) -> None:
        super().sent(job, now)
        self._sent += 1
        self._used += job.slots
        self._unreported[job] = self._sent
        if self.forecast:
            for _ in range(job.slots):
                self.forecast.add(job.size, now)
        elif self._sizes is not None:
            self._sizes += [job.size] * job.slots

    def released(self, job: Job, now: float) -> None:
        super().released(job, now)
        if self._unreported.pop(job, None):  # Under some policies no report ever comes.
            self._used -= job.slots
            self._sizes = None

    def retract(self, job: Job, digest: int, now: float) -> None:
        super().retract(job, digest, now)
        self._sent -= 1
        self.update(self.report, self.reported_at)

    @property
    def jobs(self) -> int:
        return len(self.forecast.left) if self.forecast else self.report.jobs + len(self._unreported)

    @property
    def used(self) -> int:
        return len(self.forecast.left) if self.forecast else self._used

    @property
    def value(self) -> float:
        return self.report.value + sum(job.value for job in self._unreported)

    def remaining(self, now: float) -> list[float]:
        if self.forecast:
            self.forecast.advance(now)
            return list(map(abs, self.forecast.left))
        report = self.report
        remaining = report.waiting.copy()
        # A job that should have ended by now is overrunning, or the worker would have said that it had.
        done = (now - self.reported_at) * report.pace
        for left in report.running:
            remaining.append(abs(left - done))
        if self._sizes is None:
            self._sizes = []
            for job in self._unreported:
                self._sizes += [job.size] * job.slots
        remaining += self._sizes
        return remaining

    def split(self, now: float) -> tuple[list[float], list[float]]:
        if self.forecast:
            return super().split(now)
        remaining, start = self.remaining(now), len(self.report.waiting)
        end = start + len(self.report.running)
        return remaining[start:end], remaining[:start] + remaining[end:]


class BackendView(WorkerView):
    """An HTTP server tells nothing, so this holds our own jobs only, and takes it to serve the oldest first."""

    def __init__(self, name: str, slots: int = 1) -> None:
        super().__init__(name, 1.0, slots)
        self._started: dict[Job, float] = {}
        self._waiting: dict[Job, None] = {}

    def reshape(self, speed: float, slots: int, models: frozenset[str]) -> None:
        self.speed, self.slots, self.widest, self.capacity, self.models = speed, slots, slots, speed * slots, models

    def sent(self, job: Job, now: float) -> None:
        super().sent(job, now)
        if len(self._started) < self.slots:
            self._started[job] = now
        else:
            self._waiting[job] = None

    def released(self, job: Job, now: float) -> None:
        super().released(job, now)
        if self._started.pop(job, None) is None:
            del self._waiting[job]
        elif self._waiting:
            del self._waiting[oldest := next(iter(self._waiting))]
            self._started[oldest] = now

    def ages(self, now: float) -> list[tuple[Job, float]]:
        """Give the age of each job in service."""
        return [(job, (now - since) * self.speed) for job, since in self._started.items()]

    @property
    def busy_since(self) -> float:
        """When the oldest job in service began."""
        return next(iter(self._started.values()), math.inf)

    def is_waiting(self, job: Job) -> bool:
        return job in self._waiting

    @property
    def jobs(self) -> int:
        return len(self._started) + len(self._waiting)

    @property
    def used(self) -> int:
        return self.in_flight

    @property
    def value(self) -> float:
        return sum(job.value for job in (*self._started, *self._waiting))

    def remaining(self, now: float) -> list[float]:
        left = [(job, abs(job.size - age)) for job, age in self.ages(now)]
        left += [(job, job.size) for job in self._waiting]
        return [size for job, size in left for _ in range(job.slots)]
