from bisect import insort
from dataclasses import dataclass
from random import Random

import pytest
from hypothesis import given

from sizewise.errors import Refusal
from sizewise.http.admission import AdmissionQueue
from sizewise.model.job import Job
from tests.seeded import examples, generators


@dataclass(eq=False)
class Held:
    job: Job
    body: bytes
    running: bool

    @property
    def held_bytes(self):
        return len(self.body)


@examples(100)
@given(generators)
def test_the_limits_hold_and_only_the_largest_waiting_jobs_make_way(rng):
    room, inside = AdmissionQueue(8, 100, lambda each: not each.running), []
    for number in range(200):
        if inside and rng.random() < 0.3:
            room.leave(inside.pop(rng.randrange(len(inside))))
        new = Held(Job(number, rng.random()), bytes(rng.choice([0, 0, 5, 30])), rng.random() < 0.1)
        over = sum(each.held_bytes for each in [*inside, new]) - 100
        larger = [each for each in inside if each.job.size > new.job.size and not each.running]
        able = sorted((each for each in larger if each.body or over <= 0), key=lambda each: -each.job.size)
        try:
            shed = room.enter(new)
        except Refusal:
            assert sum(each.held_bytes for each in able) < over or (len(inside) == 8 and not able)
        else:
            assert shed == able[: len(shed)]
            assert bool(shed) == (over > 0 or len(inside) == 8)
            inside = [each for each in [*inside, new] if each not in shed]
        assert len(inside) <= 8 and room.bytes == sum(each.held_bytes for each in inside) <= 100


def test_under_lasting_overload_jobs_are_refused_as_they_come():
    """The smallest is always served first, at half the rate that the work arrives at."""
    room, rng, waiting, credit, refused, put_out = (
        AdmissionQueue(500, 10**9, lambda _: True),
        Random(1),
        [],
        0.0,
        [],
        0,
    )
    for number in range(20_000):
        exchange = SimpleExchange(Job(number, rng.expovariate(1)))
        try:
            for shed in room.enter(exchange):
                waiting.remove(shed)
                put_out += 1
            insort(waiting, exchange, key=lambda each: each.job.size)
        except Refusal:
            refused.append(exchange.job.size)
        credit += 0.5
        while waiting and waiting[0].job.size <= credit:
            credit -= waiting[0].job.size
            room.leave(waiting.pop(0))
    assert put_out < len(refused) / 20 and min(refused) > 0.5


class SimpleExchange:
    held_bytes = 0

    def __init__(self, job):
        self.job = job


@pytest.mark.parametrize("limit", ["jobs", "bytes"])
def test_a_tenant_within_its_share_gets_in_whatever_its_size_and_is_not_put_out(limit):
    def exchange(tenant, size):
        return Held(Job(0, size, tenant=tenant), b"x", False)

    room = AdmissionQueue(*((40, 999) if limit == "jobs" else (999, 40)), lambda _: True, floor=0.5)
    for _ in range(40):
        room.enter(exchange("flood", 1.0))
    for _ in range(10):
        assert [each.job.tenant for each in room.enter(exchange("quiet", 9.0))] == ["flood"]
    assert [each.job.tenant for each in room.enter(exchange("flood", 0.1))] == ["flood"]
    with pytest.raises(Refusal):
        room.enter(exchange("quiet", 9.0))
