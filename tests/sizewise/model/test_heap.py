import tracemalloc
from unittest.mock import patch

from hypothesis import given

from sizewise.model.heap import Heap
from sizewise.model.job import Job
from tests.seeded import examples, generators


@examples(30)
@given(rng=generators)
@patch("sizewise.model.heap._BLOCK", 2)
def test_it_behaves_like_a_stable_sort(rng):
    heap, keys = Heap(), {}
    for _ in range(400):
        item = rng.randrange(60)
        if rng.random() < 0.1 and keys:
            first = min(keys, key=keys.get)
            assert heap.pop() == first
            del keys[first]
        elif item in keys or rng.random() < 0.1:
            heap.discard(item)
            keys.pop(item, None)
        else:
            keys[item] = rng.randrange(5)
            heap.push(keys[item], item)
        assert (len(heap), set(heap)) == (len(keys), set(keys))
        if keys:
            assert heap.peek() == (min(keys.values()), min(keys, key=keys.get))


def test_jobs_that_tie_in_every_way_can_each_be_removed():
    heap, jobs = Heap(), [Job(7, 1.0) for _ in range(1000)]
    for job in jobs:
        heap.push(0, job, job.arrival)
    for job in jobs[1:]:
        heap.discard(job)
    assert heap.pop() is jobs[0]


def test_removed_items_do_not_pile_up_behind_the_first():
    heap = Heap()
    heap.push(0, "first")
    tracemalloc.start()
    for item in range(10_000):
        heap.push(1, item)
        heap.discard(item)
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept < 100_000  # An entry takes over 100 bytes.
