from dataclasses import dataclass

from hypothesis import given

from sizewise.errors import Refusal
from sizewise.http.admission import Room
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
    room, inside = Room(8, 100, lambda each: not each.running), []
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
