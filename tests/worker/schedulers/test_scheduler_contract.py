"""What every scheduler promises, checked at each event of random histories."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sizewise.model.distributions import make_distribution
from sizewise.model.job import Job
from sizewise.model.traffic_profile import Traffic
from sizewise.worker.runqueue import RunQueue
from sizewise.worker.schedulers import SCHEDULERS, make_scheduler
from tests.seeded import examples, generators

SPECS = [
    *(f"{name}:cutoff=1" if name == "sek" else name for name in SCHEDULERS),
    "ps:limit=2",
    "priority-c:cutoffs=0.5,2",
    "nudge:x1=0.5,x2=1,x3=4,k=3",
    "boost:gamma=2",
    "server-filling:order=srpt",
    "server-filling:order=gittins",
    "divisor-filling:order=srpt",
    "divisor-filling:order=gittins",
    "srpt:max-wait=1",
    "sjf:max-wait=1",
    "sek:cutoff=1,max-wait=1",
    "server-filling:order=srpt,max-wait=1",
    "threshold-fcfs:max-wait=1",
]


class History:
    """Drives a run queue, and keeps its own account of the service that each job gets."""

    def __init__(self, spec, slots, rng, wide, promise):
        known = Traffic(make_distribution("discrete:sizes=0.1,1,3"), rate=1.0)
        self.traffic = rng.choice([known, Traffic()])
        self.queue = RunQueue(make_scheduler(spec, self.traffic), rng.choice([0.1, 1, 3]), slots)
        self.rng, self.widest, self.promise = rng, slots if wide else 1, promise
        self.now, self.served, self.held, self.running = 0.0, {}, [], set()

    def play(self):
        for number in range(60):
            self.rng.choices([self.arrive, self.cancel, self.hold, self.release], [8, 1, 1, 1])[0](number)
            self.check()
            self.run_until(self.now + self.rng.choice([0, self.rng.random() / self.queue.speed]))
        for job in [job for job in self.served if job.work > 100]:
            self.remove(job)
        while self.held:
            self.release(0)
        self.check()
        self.run_until(self.now + 1e5)
        assert not self.served, "jobs were lost"
        assert (self.queue.used, self.queue.value, self.queue.due) == (0, 0, math.inf)

    def arrive(self, number):
        rng = self.rng
        size = rng.choice([0.0, 1e-12, 1.0, 1.0, 1e15, 3 * rng.random(), rng.random()])
        work = rng.choices([size, 0.0, 3 * rng.random(), math.inf], [12, 1, 4, 1])[0]
        job = Job(number, size, self.now, rng.choice([0.0, 1.0, 50.0]), rng.randint(1, self.widest), work)
        self.traffic.observe(min(size, 5), job, self.now)
        self.served[job] = 0.0
        self.queue.add(job, self.now, held := rng.random() < 0.1)
        self.held += [job] * held

    def cancel(self, _):
        if self.served:
            self.remove(self.rng.choice(list(self.served)))

    def remove(self, job):
        self.queue.remove(job, self.now)
        assert job.age == pytest.approx(self.served.pop(job), abs=1e-6)
        self.held = [each for each in self.held if each is not job]

    def hold(self, _):
        if self.ready:
            self.held.append(self.rng.choice(self.ready))
            self.queue.hold(self.held[-1], self.now)

    def release(self, _):
        if self.held:
            self.queue.release(self.held.pop(0), self.now)

    @property
    def ready(self):
        return [job for job in self.served if job not in self.held]

    def run_until(self, time):
        while self.queue.due <= time:
            self.serve_until(self.queue.due)
            if job := self.queue.step():
                assert math.isclose(self.served.pop(job), job.work, abs_tol=1e-6)
            self.check()
        self.serve_until(time)

    def serve_until(self, time):
        assert time >= self.now
        for job, share in self.queue.in_service().items():
            self.served[job] += (time - self.now) * share * self.queue.speed
            assert self.served[job] <= job.work + 1e-6
        self.now = time

    def check(self):
        queue, serving, ready = self.queue, self.queue.in_service(), self.ready
        assert queue.jobs.keys() == self.served.keys()
        assert queue.used == sum(job.slots for job in self.served)
        assert serving.keys() <= set(ready)
        assert all(0 < share <= 1 for share in serving.values())
        assert math.isclose(queue.busy, sum(job.slots * share for job, share in serving.items()))
        assert queue.busy <= queue.slots + 1e-9, "slots are overbooked"
        assert self.promise(queue, ready), "a slot is idle"
        if not queue.scheduler.preemptive:
            assert self.running.intersection(ready) <= serving.keys(), "a job was preempted"
        self.running = set(serving)


def all_slots_work(queue, ready):
    return math.isclose(queue.busy, min(queue.slots, sum(job.slots for job in ready)))


def two_slots_work(queue, ready):
    return math.isclose(queue.busy, min(queue.slots, len(ready), 2))


def no_waiting_job_fits(queue, ready):
    return all(job.slots > queue.slots - queue.busy for job in set(ready) - queue.in_service().keys())


def something_runs(queue, ready):
    return bool(queue.busy) == bool(ready)


@pytest.mark.parametrize("spec", SPECS)
@examples(12)
@given(slots=st.sampled_from([1, 2, 5]), rng=generators)
def test_jobs_of_one_slot(spec, slots, rng):
    History(spec, slots, rng, False, two_slots_work if spec == "ps:limit=2" else all_slots_work).play()


@pytest.mark.parametrize("spec", [spec for spec in SPECS if make_scheduler(spec).wide])
@examples(8)
@given(slots=st.sampled_from([2, 6, 8]), rng=generators)
def test_jobs_of_several_slots(spec, slots, rng):
    promises = {
        "first-fit-srpt": no_waiting_job_fits,
        "max-weight": no_waiting_job_fits,
        "threshold-fcfs": all_slots_work,
    }
    History(spec, slots, rng, True, promises.get(spec, something_runs)).play()


@pytest.mark.parametrize("spec", SPECS)
def test_huge_jobs_finish_in_few_steps(spec):
    queue = RunQueue(make_scheduler(spec))
    jobs = [Job(0, 1e15, work=1e15), Job(1, 0.0, work=1e15), Job(2, 1.0, work=1e15)]
    for job in jobs:
        queue.add(job, 0.0)
    finished = {queue.step() for _ in range(3000) if queue.jobs}
    assert finished - {None} == set(jobs)
    assert queue.clock == pytest.approx(3e15)


@pytest.mark.parametrize("spec", SPECS)
def test_jobs_from_two_dispatchers_may_have_one_id(spec):
    queue = RunQueue(make_scheduler(spec))
    for _ in range(4):
        queue.add(Job(7, 1.0, work=1.0), 0.0)
    while queue.jobs:
        queue.step()
    assert queue.clock == pytest.approx(4)
