r"""A successor to Join-Idle-Queue, written with public names only. Run it from the root of a clone:

sizewise simulate jiq/srpt examples.own_jiq:IdleOrLightest/srpt --workers 40 --dispatchers 4 \
    --sizes exp:mean=1s --load 0.9
sizewise up --monitor --task timer --dispatchers 2 --policy examples.own_jiq:IdleOrLightest
"""

from sizewise.dispatcher.policies import Policy, Subscribe, least


class IdleOrLightest(Policy):
    """The worker that joined the I-queue last. If there is none, the one with the least of our own work."""

    wants = Subscribe(idle_threshold=1)

    def __init__(self):
        self.idle, self.work, self.misses = [], {}, 0

    def regroup(self, members):
        super().regroup(members)
        self.idle = [worker for worker in self.idle if worker in members]
        self.work = {worker: self.work.get(worker, 0.0) for worker in members}

    def joined_queue(self, worker):
        if worker not in self.idle:
            self.idle.insert(0, worker)

    def choose(self, job, workers, now, rng):
        idle = next((worker for worker in self.idle if worker in workers), None)
        return idle or least(workers, [self.work[worker] for worker in workers], rng)

    def sent(self, job, worker):
        self.work[worker] += job.size
        if worker in self.idle:
            self.idle.remove(worker)
        else:
            self.misses += 1

    def finished(self, job, worker, work):
        self.work[worker] = max(self.work[worker] - job.size, 0.0)

    @property
    def queue_length(self):
        return len(self.idle)

    def counters(self):
        return {"iqueue_misses": self.misses}

    def state(self):
        return {"iqueue": self.idle, "own_work": self.work}
