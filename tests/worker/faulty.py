"""A user's scheduler that raises in the method that a job's size names, and is corrupt from then on."""

from sizewise.worker.schedulers.ranks import SRPT

SIZES = {"add": 0.003, "remove": 0.007, "plan": 0.015, "rank": 0.031, "charge": 0.063}
"""Far enough apart that the pool rounds none to another."""


class Faulty(SRPT):
    def _trip(self, method, *jobs):
        if any(job.size == SIZES[method] for job in jobs):
            self._waiting = self._running = None
            raise KeyError(f"a bug in {method}")

    def add(self, job, now):
        super().add(job, now)
        self._trip("add", job)

    def remove(self, job):
        self._trip("remove", job)
        super().remove(job)

    def plan(self, slots, now):
        self._trip("plan", *self._running, *self._waiting)
        return super().plan(slots, now)

    def rank(self, job):
        self._trip("rank", job)
        return super().rank(job)

    def charge(self, job, age):
        self._trip("charge", job)
        super().charge(job, age)
