"""The run queue: a worker's jobs, and how far each has got under its scheduler's plans.

It has no clock of its own. The simulator moves it in virtual time, a `timer` worker in real time, and a `cpu`
worker only as far as the CPU burnt has paid for; the user's own code is charged what it was measured to use.
Whoever moves it calls `step` when `due` comes, and passes no later time to any other method before that.
"""

import math
from itertools import islice
from statistics import fmean

from sizewise.model.job import Job
from sizewise.worker.schedulers.base import JobGroup, Plan, Scheduler

_SKETCH = 32


class RunQueue:
    def __init__(self, scheduler: Scheduler, speed: float = 1.0, slots: int = 1) -> None:
        self.scheduler, self.speed, self.slots = scheduler, speed, slots
        scheduler.capacity = speed * slots
        self.jobs: dict[Job, bool] = {}
        """Every job, and whether the scheduler has it. The others are held: they cannot run yet."""
        self.count = self.used = 0
        """The jobs, and the slots that they need."""
        self.value = 0.0
        self.clock = 0.0
        self.plan: Plan = []
        self.due = math.inf
        """When a job next finishes, or the plan runs out."""
        self._next: Job | JobGroup | None = None
        self._next_age = 0.0
        self._changes = self._sketch_expires = 0
        self._sketch: list[float] = []

    def add(self, job: Job, now: float, held: bool = False) -> None:
        self.jobs[job] = not held
        self.count += 1
        self.used += job.slots
        self.value += job.value
        self._changes += 1
        if not held:
            self.advance(now)
            self.scheduler.add(job, now)
            self._replan()

    def release(self, job: Job, now: float) -> None:
        """Give a held job to the scheduler."""
        self.advance(now)
        self.jobs[job] = True
        self.scheduler.add(job, now)
        self._replan()

    def hold(self, job: Job, now: float) -> None:
        """Take a job that is not held from the scheduler. It keeps its age."""
        self.advance(now)
        self.jobs[job] = False
        self.scheduler.remove(job)
        self._replan()

    def remove(self, job: Job, now: float) -> None:
        if self.jobs[job]:
            self.hold(job, now)
        self._forget(job)

    def _forget(self, job: Job) -> None:
        del self.jobs[job]
        self.count -= 1
        self.used -= job.slots
        self.value = self.value - job.value if self.jobs else 0.0
        self._changes += 1

    def step(self) -> Job | None:
        """Move on to `due`. Returns the job that finishes then, if one does."""
        self.advance(self.due)
        job = None
        if (unit := self._next) is not None:
            unit.age = self._next_age  # Exactly, whatever the rounding of the times.
            if unit.age == unit.work:
                job = unit if isinstance(unit, Job) else unit.finishes.peek()[1]
                self.scheduler.remove(job)
                self._forget(job)
                job.age = job.work
        self._replan()
        return job

    def advance(self, now: float) -> None:
        if now > self.clock:
            work, self.clock = (now - self.clock) * self.speed, now
            for unit, share, _ in self.plan:
                unit.age += work * share

    def stall(self, now: float) -> None:
        """Let the time until `now` pass with no work done."""
        if now > self.clock:
            self.clock = now
            self._replan()

    def _replan(self) -> None:
        scheduler, clock = self.scheduler, self.clock
        self.plan = plan = scheduler.plan(self.slots, clock)
        self.due, self._next = scheduler.alarm, None
        for unit, share, until in plan:
            age = unit.work if unit.work <= until else until
            due = clock + (age - unit.age) / (share * self.speed) if age > unit.age else clock
            if due < self.due:
                self.due, self._next, self._next_age = due, unit, age

    @property
    def busy(self) -> float:
        """The slots at work."""
        return sum(unit.slots * share for unit, share, _ in self.plan)

    def in_service(self, most: int | None = None) -> dict[Job, float]:
        """Each job that is being served, with its share of its full rate. Of a group, only the first `most`."""
        return {
            job: share
            for unit, share, _ in self.plan
            for job in (islice(unit.offsets, most) if isinstance(unit, JobGroup) else (unit,))
        }

    def left(self, job: Job) -> float:
        """Size less age: negative once the job has outlived its size."""
        self.scheduler.settle(job)
        return job.size - job.age

    def overlap(self, size: float, now: float) -> float | None:
        """The sum of `remaining`, with each entry cut to `size`. None unless that is quick, as it usually is."""
        jobs, plan, total = self.jobs, self.plan, 0.0
        if self.used != self.count or self.used > _SKETCH or (plan and type(plan[0][0]) is JobGroup):
            return None
        if now > self.clock:  # As `advance` does. This is the simulator's hot spot.
            work, self.clock = (now - self.clock) * self.speed, now
            for unit, share, _ in plan:
                unit.age += work * share
        for job in jobs:
            left = job.size - job.age
            total += size if left > size or left < -size else left if left > 0 else -left
        return total

    def remaining(self, limit: float = math.inf) -> list[float]:
        """What each job seems to have left, once for each slot that it needs.

        Past `limit` entries this is a sketch: the means of equal shares of them. It is redrawn after an eighth
        of the jobs have come or gone, so that a long queue costs no more for each job than a short one.
        """
        if self.used > limit:
            if self._changes >= self._sketch_expires:
                self._sketch_expires = self._changes + len(self.jobs) // 8 + 1
                sizes = sorted(self.remaining())
                n = min(_SKETCH, len(sizes))
                self._sketch = [fmean(sizes[len(sizes) * i // n : len(sizes) * (i + 1) // n]) for i in range(n)]
            return self._sketch
        if self.used == len(self.jobs) and not (self.plan and isinstance(self.plan[0][0], JobGroup)):
            return [abs(job.size - job.age) for job in self.jobs]
        return [abs(self.left(job)) for job in self.jobs for _ in range(job.slots)]


class MeasuredQueue(RunQueue):
    """For the user's code, whose jobs age only as they are charged, and end only when they are removed."""

    def advance(self, now: float) -> None:
        self.clock = now
        if self.scheduler.alarm <= now:
            self._replan()

    def overlap(self, size: float, now: float) -> float | None:
        return None

    def charge(self, job: Job, age: float) -> None:
        """Set the age of a job that is not held."""
        self.scheduler.charge(job, age)
        self._replan()
