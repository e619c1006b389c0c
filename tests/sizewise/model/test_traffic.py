import math
from random import Random

import pytest
from pytest import approx

from sizewise.model.boost import BoostedArrival, decay_rate
from sizewise.model.distributions import Constant, Exponential
from sizewise.model.job import Job
from sizewise.model.traffic_profile import Traffic


def observe(traffic, sizes, rate=100.0, start=0.0, **fields):
    for number, size in enumerate(sizes):
        traffic.observe(size, Job(number, size, **fields), start + number / rate)
    return traffic


def test_it_learns_sizes_values_and_the_rate():
    traffic = observe(Traffic(), [0.0, 1.0, 1.0, 10.0] * 2000, value=4.0)
    assert traffic.sizes.sizes == approx([0, 1, 10])
    assert traffic.sizes.probabilities == approx([0.25, 0.5, 0.25], abs=0.001)
    assert (traffic.values.mean, traffic.rate) == approx((4, 100), rel=0.001)


def test_what_is_given_is_not_learned():
    traffic = observe(Traffic(sizes=Constant(7.0), rate=3.0), [1.0] * 100, value=4.0)
    assert (traffic.sizes.mean, traffic.rate, traffic.values.mean) == (7, 3, approx(4))


def test_sizes_are_learned_apart_for_each_width():
    traffic = observe(observe(Traffic(), [1.0] * 50), [9.0] * 200, start=1.0, slots=4)
    assert {slots: each.mean for slots, each in traffic.sizes_by_slots.items()} == approx({1: 1, 4: 9})


def test_old_traffic_fades():
    traffic = observe(observe(Traffic(), [1.0] * 20_000), [2.0] * 60_000, rate=500, start=200.0)
    assert traffic.sizes.moment(0, 1.5) < math.exp(-3)  # Three memories of 20,000 jobs have passed.


def test_memory_follows_the_range_of_sizes_and_tables_are_seldom_rebuilt():
    rng = Random(1)
    traffic = observe(Traffic(), (10 ** rng.uniform(-12, 6) for _ in range(30_000)), rate=10_000)
    assert len(traffic.sizes.sizes) <= math.log(1e6 / 1e-9, 1.1) + 2
    assert traffic.version <= math.log2(30_000) + 1 + 3  # Each doubling of the jobs, and each second.


def test_jobs_that_all_come_at_once_give_no_rate():
    assert observe(Traffic(), [1.0] * 100, rate=math.inf).rate == 0


@pytest.mark.parametrize("rate", [0.5, 0.9])
def test_the_decay_rate_of_an_mm1_queue_is_the_spare_rate(rate):
    assert decay_rate(Exponential(1.0).discretize(), rate) == approx(1 - rate, rel=0.01)


def test_boost_scales_with_capacity():
    rank = BoostedArrival(Traffic(Exponential(1.0), rate=5.0), None)(Job(0, 2.0, 7.0), 10.0)
    assert rank == approx(7 + math.log(1 - math.exp(-5 * 0.2)) / 5, abs=0.001)  # γ = 10 − 5.


def test_a_burst_boosts_small_jobs_no_more_than_a_busy_day_does():
    burst, job = Traffic(Exponential(1.0)), Job(0, 0.5)
    for n in range(64):
        burst.observe(1.0, job, n / 10)
    busy, full = (BoostedArrival(Traffic(Exponential(1.0), rate=rate), None)(job, 1.0) for rate in (0.9, 0.99))
    assert BoostedArrival(burst, None)(job, 1.0) == approx(busy, rel=0.01) and full < 10 * busy < 0


@pytest.mark.parametrize("rate", [0.0, 1e9])
@pytest.mark.parametrize("size", [0.0, 1e15])
def test_a_boost_is_finite_where_no_decay_rate_exists(rate, size):
    boosted = BoostedArrival(Traffic(Constant(size), rate=rate), None)
    assert -math.inf < boosted(Job(0, 0.0), 1.0) <= boosted(Job(1, 1e15), 1.0) <= 0
