"""Each scheduler's own rule, on cases small enough to work out by hand."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from sizewise.errors import UsageError
from sizewise.model.distributions import Discrete, make_distribution
from sizewise.model.job import Job
from sizewise.model.traffic_profile import Traffic
from sizewise.worker.runqueue import RunQueue
from sizewise.worker.schedulers import make_scheduler
from sizewise.worker.schedulers.gittins import GittinsTable
from tests.seeded import examples, generators


def job(size, at=0.0, *, work=None, value=1.0, slots=1):
    return Job(0, size, at, value, slots, size if work is None else work)


def finishes(spec, *jobs, slots=1, sizes=None):
    """When each job finishes. They are given in order of arrival."""
    queue = RunQueue(make_scheduler(spec, Traffic(sizes and make_distribution(sizes))), slots=slots)
    times = {}

    def run_until(time):
        while queue.jobs and queue.due <= time:
            finished = queue.step()
            times[finished] = queue.clock

    for number, each in enumerate(jobs):
        each.id = number
        run_until(each.arrival)
        queue.add(each, each.arrival)
    run_until(math.inf)
    return approx([times[each] for each in jobs], abs=1e-6)


def running(spec, slots, needs, sizes=None):
    """The indexes of the jobs that run, when all arrive at once."""
    queue = RunQueue(make_scheduler(spec), slots=slots)
    for number, need in enumerate(needs):
        queue.add(Job(number, sizes[number] if sizes else 1.0, slots=need), 0.0)
    return sorted(each.id for each in queue.in_service())


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("fcfs", [4, 7, 8]),
        ("sjf", [4, 8, 5]),
        ("psjf", [8, 6, 4]),
        ("srpt", [4, 8, 5]),  # At 3 the first job and the last both have 1 left, and the older stays.
        ("ps", [7, 8, 6]),
        ("ps:limit=2", [6, 8, 8]),
        ("ps:limit=1", [4, 7, 8]),
        ("fb", [8, 7, 4]),
        ("priority-c:c=2", [8, 6, 4]),
        ("priority-c:c=5", [4, 7, 8]),
        ("priority-c:cutoffs=3", [8, 5, 6]),
    ],
)
def test_three_jobs(spec, expected):
    assert finishes(spec, job(4), job(3, at=2), job(1, at=3)) == expected


def test_srpt_preempts_only_for_less_than_remains():
    assert finishes("srpt", job(10), job(3, at=6)) == [13, 9]
    assert finishes("srpt", job(10), job(3, at=8)) == [10, 13]


def test_rs_weighs_what_remains_by_size():
    assert finishes("rs", job(10), job(4, at=8)) == [14, 12]  # 2 × 10 against 4 × 4.
    assert finishes("rs", job(10), job(5, at=8)) == [10, 15]


def test_wsrpt_divides_by_value():
    assert finishes("wsrpt", job(1, value=0), job(2), job(6, value=4)) == [9, 8, 6]


def test_k_slots_run_the_k_lowest_ranks():
    assert finishes("srpt", job(5), job(4), job(1, at=1), slots=2) == [6, 4, 2]


def test_sharing_gives_no_job_more_than_one_slot():
    assert finishes("ps", job(2), job(2), job(4), slots=2) == [3, 3, 5]


def test_fb_runs_a_younger_job_at_full_rate_until_it_is_level():
    # The old two share a slot from age 1. The third catches them at age 2, and then all get two thirds.
    assert finishes("fb", job(4), job(4), job(4, at=1), slots=2) == [6, 6, 6]


def test_fb_serves_jobs_that_are_level_as_one():
    queue = RunQueue(make_scheduler("fb"))
    for number in range(1000):
        queue.add(Job(number, 1.0, work=1.0), 0.0)
    assert (len(queue.plan), len(queue.in_service()), queue.due) == (1, 1000, approx(1000))


@pytest.mark.parametrize("spec", ["srpt", "psjf", "rs", "wsrpt", "priority-c:c=2", "server-filling:order=srpt"])
@pytest.mark.parametrize("claimed", [0.0, 0.01])
def test_a_job_that_outlives_its_size_sinks(spec, claimed):
    queue = RunQueue(make_scheduler(spec))
    queue.add(liar := Job(0, claimed, work=math.inf), 0.0)
    queue.add(honest := Job(1, 1.0, work=1.0), 0.0)
    assert honest in [queue.step() for _ in range(200) if honest in queue.jobs]
    assert liar.age < 2.2  # One class above the honest job at worst, noticed within a tenth.


def test_srpt_b_never_sinks_below_the_declared_size():
    assert finishes("srpt", job(1, work=10), job(2, at=5)) == [12, 7]
    assert finishes("srpt-b", job(1, work=10), job(2, at=5)) == [10, 12]


def test_gittins_rank():
    table = GittinsTable(make_distribution("bimodal:small=1,large=10,p=0.2"))
    ranks, stops = zip(*map(table.rank, (0, 0.5, 1, 6)), strict=True)
    assert (ranks, stops) == (approx([1 / 0.8, 0.5 / 0.8, 9, 4]), (1, 1, 10, 10))


@examples(50)
@given(rng=generators)
def test_gittins_rank_is_the_least_over_every_size(rng):
    atoms = {rng.lognormvariate(0, 2): rng.random() ** 3 + 1e-6 for _ in range(12)}
    table = GittinsTable(Discrete(list(atoms), list(atoms.values())))
    for age in [0, *sorted(atoms)[:-1], *(size * rng.random() for size in atoms)]:
        left = {size: p for size, p in atoms.items() if size > age}
        ratios = [
            sum(p * (min(s, b) - age) for s, p in left.items()) / sum(p for s, p in left.items() if s <= b)
            for b in left
        ]
        assert table.rank(age)[0] == approx(min(ratios))


def test_gittins_gives_up_on_a_job_that_proves_large_whatever_it_declared():
    jobs = job(0, work=10), job(99, at=0.5, work=1)
    assert finishes("gittins", *jobs, sizes="bimodal:small=1,large=10,p=0.2") == [11, 2]


def test_sek_switches_when_a_running_job_comes_down_to_the_cutoff():
    """At time 1 the second job has 2 left, and gives its slot to the third until the first ends."""
    assert finishes("sek:cutoff=2", job(2), job(3), job(9), slots=2) == [2, 4, 10]


def test_sek_starts_the_large_job_only_with_exactly_one_job_too_many():
    assert running("sek:cutoff=2", 2, [1] * 3, [1, 2, 9]) == [0, 2]
    assert running("sek:cutoff=2", 2, [1] * 3, [1, 3, 9]) == [0, 1]
    assert running("sek:cutoff=9", 2, [1] * 3, [1, 2, 9]) == [0, 1]
    assert running("sek:cutoff=2", 2, [1] * 4, [1, 2, 9, 9]) == [0, 1]


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("nudge:cutoff=2", [5, 8, 13, 9, 14]),  # The second small job finds the last one passed already.
        ("nudge", [5, 8, 13, 9, 14]),
        ("nudge:cutoff=2,k=2", [5, 9, 13, 6, 14]),
        ("nudge:x1=2,x2=2,x3=4", [5, 8, 12, 13, 14]),
        ("nudge:x1=1,x2=2", [5, 8, 12, 13, 14]),
    ],
)
def test_nudge(spec, expected):
    assert finishes(spec, job(5), job(3), job(4), job(1), job(1), sizes="exp:mean=2") == expected


def test_boost_gives_a_small_job_a_bounded_head_start():
    # The boosts are ln(1 / (1 − e^−s)): 2.35 for size 0.1, and 0.007 for size 5.
    assert finishes("boost:gamma=1", job(9), job(5, at=1), job(0.1, at=3.3)) == [9, 14.1, 9.1]
    assert finishes("boost:gamma=1", job(9), job(5, at=1), job(0.1, at=3.4)) == [9, 14, 14.1]


def test_max_wait_puts_a_job_first_and_keeps_it_there():
    assert finishes("srpt:max-wait=2", job(5), job(4), job(0.5, at=6.5)) == [7, 9, 9.5]


def test_max_wait_adds_up_separate_waits():
    jobs = job(10), job(1.5, at=1), job(1.5, at=3)
    assert finishes("srpt:max-wait=2", *jobs) == [12, 2.5, 13]


def test_max_wait_does_not_preempt_for_a_scheduler_that_never_does():
    assert finishes("sjf:max-wait=2", job(4), job(3, at=1), job(1, at=3.5)) == [4, 7, 8]


def test_max_wait_saves_slots_for_a_wide_job():
    jobs = job(3), job(2, at=0.5, slots=2), job(1, at=2.5)
    assert finishes("sjf:max-wait=1", *jobs, slots=2) == [3, 5, 6]


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("fcfs", [0]),
        ("srpt", [0]),
        ("first-fit-srpt", [0, 2, 3]),
        ("server-filling", [1]),
        ("server-filling:order=srpt", [1]),
        ("divisor-filling", [1]),
        ("threshold-fcfs", [0, 1]),
        ("max-weight", [0, 2, 3]),
    ],
)
def test_wide_jobs(spec, expected):
    assert running(spec, 4, [1, 4, 1, 2], sizes=[1, 1, 5, 3]) == expected


def test_first_fit_does_not_look_at_each_job_that_is_too_wide(monkeypatch):
    queue, ranked = RunQueue(make_scheduler("first-fit-srpt"), slots=4), []
    monkeypatch.setattr(queue.scheduler, "rank", lambda each: ranked.append(each) or each.size)
    for number in range(200):
        queue.add(Job(number, 1.0, slots=3), 0.0)
    assert len(ranked) <= 2 * 200  # At each arrival, the newcomer and the one job that runs.


def test_server_filling_takes_its_prefix_in_the_order_named():
    assert running("server-filling", 4, [4, 2, 2], sizes=[9, 1, 1]) == [0]
    assert running("server-filling:order=srpt", 4, [4, 2, 2], sizes=[9, 1, 1]) == [1, 2]


def test_greedy_max_weight_takes_the_most_weight_for_each_slot_and_may_leave_slots_idle():
    assert running("max-weight", 4, [3, 3, 3, 3, 3, 2, 2, 2]) == [5, 6]  # 3 + 3 against 5.
    assert running("max-weight:greedy=true", 4, [3, 3, 3, 3, 3, 2, 2, 2]) == [0]  # 5/3 against 3/2.


def test_max_weight_follows_the_longest_queue():
    assert running("max-weight", 4, [2, 2, 4, 4, 4]) == [0, 1]  # 2 + 2 against 3.
    assert running("max-weight", 4, [2, 2, 4, 4, 4, 4, 4]) == [2]


def test_threshold_fcfs_runs_the_last_job_on_what_is_left():
    assert finishes("threshold-fcfs", job(2, slots=3), job(2, slots=2), slots=4) == [2, 3]


def drain(spec, slots, needs, rng):
    """The run queue after each event, as jobs with these needs arrive at once and then all finish."""
    queue = RunQueue(make_scheduler(spec, Traffic(make_distribution("discrete:sizes=1,2,3"))), slots=slots)
    for number, need in enumerate(needs):
        size = rng.choice([1.0, 2.0, 3.0])
        queue.add(Job(number, size, slots=need, work=size), 0.0)
        yield queue
    while queue.jobs:
        queue.step()
        yield queue


orders = st.sampled_from(["fcfs", "srpt", "gittins"])


@examples(60)
@given(power=st.integers(0, 5), order=orders, rng=generators)
def test_server_filling_fills_all_slots_once_the_jobs_need_that_many(power, order, rng):
    needs = [2 ** rng.randint(0, power) for _ in range(30)]
    for queue in drain(f"server-filling:order={order}", 2**power, needs, rng):
        assert queue.busy == min(queue.slots, queue.used)


@pytest.mark.parametrize("k", [1, 2, 5, 6, 7, 9, 10, 12, 15, 18, 20, 25, 30, 35, 42])
@examples(8)
@given(order=orders, rng=generators)
def test_divisor_filling_fills_all_slots_once_there_are_k_jobs(k, order, rng):
    divisors = [n for n in range(1, k + 1) if k % n == 0]
    # Uneven weights, or jobs of one slot would nearly always be many enough to fill the gaps.
    needs = rng.choices(divisors, [rng.random() ** 3 for _ in divisors], k=k + 10)
    for queue in drain(f"divisor-filling:order={order}", k, needs, rng):
        assert queue.busy == k if len(queue.jobs) >= k else queue.busy <= k


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("lifo", "choose from srpt, fcfs"),
        ("sek", "needs cutoff="),
        ("srpt:limit=2", "it takes max-wait"),
        ("ps:max-wait=1", "it takes limit"),
        ("srpt:max-wait=0", "max-wait takes a time above 0"),
        ("priority-c:c=1", "c must be above 1"),
        ("nudge:x1=2,x2=1", "must not fall"),
        ("server-filling:order=sjf", "one of fcfs, srpt, gittins"),
    ],
)
def test_a_bad_spec_says_what_is_wrong(spec, message):
    with pytest.raises(UsageError, match=message):
        make_scheduler(spec)
