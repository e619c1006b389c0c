"""`--backend-slots auto`, against a model of a server that batches."""

from random import Random

import pytest

from sizewise.model.concurrency import ConcurrencyLimit

STEP = 0.02


def serve(batches, streams, seed):
    """A minute for each batch size. Gives the share of the best throughput, and the highest limit, late in each."""
    auto, rng, held, now = ConcurrencyLimit(), Random(seed), [], 0.0
    for batch in batches:
        tokens = most = 0
        for step in range(3000):
            now += STEP
            held += [
                {"sent": now - STEP, "left": (n := rng.randint(10, 90)), "whole": 10 * n}
                for _ in range(auto.limit - len(held))
            ]
            for request in held[:batch]:
                request["left"] -= 1
                whole = None if request["left"] else request["whole"]
                if streams or whole:
                    auto.progress(10 if streams else whole, request["sent"], whole, len(held), now)
            if step >= 2000:
                tokens, most = tokens + len(held[:batch]), max(most, auto.limit)
            held = [each for each in held if each["left"]]
        yield tokens / (1000 * batch), most


@pytest.mark.parametrize("streams", [True, False])
@pytest.mark.parametrize("batches", [[1], [8], [20], [32], [16, 4], [4, 16]], ids=str)
@pytest.mark.parametrize("seed", range(2))
def test_it_finds_the_batch_and_follows_it(batches, streams, seed):
    for batch, (share, most) in zip(batches, serve(batches, streams, seed), strict=True):
        assert share >= 0.9 and most <= 2 * batch


def test_it_stays_while_nothing_waits():
    auto = ConcurrencyLimit()
    for step in range(5000):
        auto.progress(10, 0.0, None, 1, step * STEP)
    assert auto.limit == 2
