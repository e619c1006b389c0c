"""What a scheduler is.

A scheduler holds a worker's jobs and says which of them run. It touches no clock and no socket:
`sizewise.worker.runqueue` applies its plans, for live workers and for the simulator alike.
"""

import math
from abc import ABC, abstractmethod

from sizewise.model.heap import Heap
from sizewise.model.job import Job


class JobGroup:
    """Jobs that are all served at one rate, kept so that serving them costs the same however many there are.

    To a plan a group looks like one job. Its `age` is the service that a member would have had since the group
    was last empty, and its `work` is the age at which the next member finishes.
    """

    def __init__(self) -> None:
        self.age, self.work, self.slots = 0.0, math.inf, 0
        self.offsets: dict[Job, float] = {}
        """For each member, the group's age less its own."""
        self.finishes: Heap[Job] = Heap()

    def add(self, job: Job) -> None:
        self.offsets[job] = offset = self.age - job.age
        self.finishes.push(finish := offset + job.work, job)
        if finish < self.work:
            self.work = finish
        self.slots += 1

    def remove(self, job: Job) -> None:
        job.age = self.age - self.offsets.pop(job)
        self.finishes.discard(job)
        self.slots -= 1
        self.age, self.work = (self.age, self.finishes.peek()[0]) if self.slots else (0.0, math.inf)


Plan = list[tuple[Job | JobGroup, float, float]]
"""What runs; at which share of its full rate, up to 1; and the age at which to plan again."""


class Scheduler(ABC):
    preemptive = True
    wide = False
    """Whether it serves jobs that need several slots."""
    elastic = False
    """Whether it runs a job on fewer slots than it asks for, which only built-in tasks can do."""
    learns = False
    """Whether its constructor takes `traffic`, which the worker then keeps up to date."""
    capacity = 1.0
    """Of the worker: speed × slots."""
    floor = 0.0
    """The guaranteed share that it keeps to."""
    alarm = math.inf
    """A time at which to plan again, whatever the jobs' ages."""

    @abstractmethod
    def add(self, job: Job, now: float) -> None: ...

    @abstractmethod
    def remove(self, job: Job) -> None:
        """The job has finished or been withdrawn. It may be running or waiting."""

    @abstractmethod
    def plan(self, slots: int, now: float) -> Plan: ...

    def rank(self, job: Job) -> float:
        """Return the job's place among those that wait for something other than a slot, such as a process."""
        return job.arrival

    def must_order(self, job: Job) -> bool:
        """Whether it would be unfair to let the job bypass the scheduler, however tiny it is."""
        return False

    def charge(self, job: Job, age: float) -> None:
        """The job's service has been measured, and this is its age."""
        job.age = age

    def settle(self, job: Job) -> None:  # noqa: B027
        """Bring the job's age up to date, if it is served through a group."""
