import math

import pytest
from pytest import approx

from sizewise.model.job import Job
from sizewise.worker.runqueue import RunQueue
from sizewise.worker.schedulers import make_scheduler


def queue_of(spec, *sizes, speed=1.0):
    queue = RunQueue(make_scheduler(spec), speed)
    jobs = [Job(number, size, work=size) for number, size in enumerate(sizes)]
    for job in jobs:
        queue.add(job, 0.0)
    return queue, *jobs


@pytest.mark.parametrize("spec", ["srpt", "ps", "fb"])
def test_a_stall_puts_off_the_finish(spec):
    queue, job = queue_of(spec, 2.0, speed=0.5)
    queue.advance(1.0)
    queue.stall(11.0)
    assert (queue.due, queue.left(job)) == (14, 1.5)


@pytest.mark.parametrize("spec", ["srpt", "fcfs", "ps", "nudge"])
def test_a_held_job_keeps_its_age_and_still_counts(spec):
    queue, job = queue_of(spec, 3.0)
    queue.hold(job, 1.0)
    assert (queue.due, queue.busy, queue.remaining()) == (math.inf, 0, [2])
    queue.release(job, 10.0)
    assert (queue.due, queue.step()) == (12, job)


def test_a_job_of_unknown_work_runs_until_it_is_removed():
    queue = RunQueue(make_scheduler("srpt"))
    queue.add(job := Job(0, 1.0), 0.0)
    assert queue.due == math.inf
    queue.advance(5.0)
    assert (queue.left(job), queue.remaining()) == (-4, [4])
    queue.remove(job, 6.0)
    assert (job.age, queue.used) == (6, 0)


def test_remaining_sees_the_progress_of_shared_jobs():
    queue, *_ = queue_of("ps", 2.0, 4.0)
    queue.advance(2.0)
    assert queue.remaining() == [1, 3]


def test_a_sketch_is_short_keeps_the_mean_and_follows_the_queue():
    queue, *jobs = queue_of("srpt", *map(float, range(640)))
    sketch = queue.remaining(100)
    assert (len(sketch), sum(sketch) / 32) == (32, approx(319.5))
    for job in jobs[320:]:
        queue.remove(job, 0.0)
    assert sum(queue.remaining(100)) / 32 == approx(159.5)
