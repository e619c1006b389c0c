"""Each policy's own rule, on cases small enough to work out by hand."""

import math
from collections import Counter
from random import Random

import pytest
from pytest import approx

import sizewise
from sizewise.dispatcher.policies import make_policy
from sizewise.dispatcher.policies.index import Index
from sizewise.dispatcher.policies.least_delay import delay
from sizewise.dispatcher.policies.vita import best_shares
from sizewise.errors import UsageError
from sizewise.model.distributions import make_distribution
from sizewise.model.job import Job
from sizewise.model.traffic_profile import Traffic
from sizewise.wire.messages import Empty, Join, Probe, QueueLength, Report
from tests.dispatcher.views import idle, router_over, worker

DRAWS = 2000


def traffic(sizes="exp:mean=1", values="const:size=1", rate=1.0):
    return Traffic(make_distribution(sizes), make_distribution(values), rate)


def choice(spec, workers, size=1.0, value=1.0, known=None):
    policy = router_over(workers, spec, known).policy
    return workers.index(policy.choose(Job(0, size, value=value), workers, 0.0, Random(1)))


def routes(router, sizes, **fields):
    return [router.members.index(router.route(Job(0, size, **fields), 0.0)) for size in sizes]


def assert_shares(spec, workers, expected, size=1.0, value=1.0, known=None):
    """By Hoeffding's inequality, a true share is missed by this much with a chance below one in a million."""
    policy, rng = router_over(workers, spec, known).policy, Random(1)
    counts = Counter(policy.choose(Job(0, size, value=value), workers, 0.0, rng) for _ in range(DRAWS))
    bound = math.sqrt(math.log(2 / 1e-6) / (2 * DRAWS))
    assert [counts[each] / DRAWS for each in workers] == approx(expected, abs=bound)
    assert [counts[each] > 0 for each in workers] == [share > 0 for share in expected]


@pytest.mark.parametrize("guard", ["", "guarded-"])
@pytest.mark.parametrize("jobs", [(), (1.0,)])
@pytest.mark.parametrize(
    "spec",
    ["random", "round-robin", "jsq", "jsq:d=2", "lwl", "least-delay", "jiq", "fpi", "imd", "c-mu", "value-fpi"],
)
def test_ties_are_uniform(guard, spec, jobs):
    assert_shares(guard + spec, [worker(*jobs) for _ in range(3)], [1 / 3] * 3)


def test_ties_among_some_leave_the_others_out():
    assert_shares("lava", [worker(1, 1), worker(1), worker(1, 1), worker(1)], [0, 0.5, 0, 0.5])


def test_random_follows_capacity():
    assert_shares("random", [worker(), worker(speed=3), worker(speed=2, slots=2)], [1 / 8, 3 / 8, 4 / 8])


def test_round_robin_repeats_its_first_round_and_takes_a_newcomer_first():
    router = router_over(idle(3), "round-robin")
    first = routes(router, [1] * 3)
    assert sorted(first) == [0, 1, 2]
    router.set_members([*router.members, worker()])
    assert routes(router, [1] * 4) == [3, *first]


def test_jobs_work_and_delay_are_three_different_things():
    workers = [worker(100), worker(2, 2), worker(0.1, 0.1, 50)]
    assert [choice(spec, workers, size=5) for spec in ("jsq", "lwl", "least-delay")] == [0, 1, 1]
    assert choice("least-delay", workers, size=1) == 0
    assert choice("least-delay", workers[1:], size=1) == 1


@pytest.mark.parametrize("spec", ["jsq", "lwl", "least-delay", "fpi", "lava"])
def test_costs_are_in_time(spec):
    assert choice(spec, [worker(1), worker(1, 1, speed=4)]) == 1


def test_jsq_samples_without_replacement():
    assert_shares("jsq:d=2", [worker(), worker(1), worker(1, 1)], [2 / 3, 1 / 3, 0])


def test_lwl_takes_a_free_slot_beside_a_long_job():
    assert choice("lwl", [worker(1, 1, slots=2), worker(100, slots=2)]) == 1


def test_delay():
    assert delay(Job(0, 3.0), worker(1, 5, speed=2), 0.0) == (3 + 1 + 3) / 2
    assert delay(Job(0, 3.0), worker(9, slots=2), 0.0) == 3
    assert delay(Job(0, 3.0), worker(0.5, 1, 2, 9, slots=2), 0.0) == 3 + 2 + 0.5
    assert delay(Job(0, 3.0, slots=5), worker(1, 2, slots=2, widest=8), 0.0) == 3 + 2


def test_least_delay_passes_over_an_idle_worker_that_is_too_slow():
    assert choice("least-delay", [worker(speed=0.1), worker(1)]) == 1


def test_least_delay_finds_the_one_idle_worker_among_many_before_it_reports():
    router = router_over([worker(1) for _ in range(500)], "least-delay:d=2")
    router.receive(router.members[123], Empty(0), 0.0)
    first, second = routes(router, [1, 1])
    assert first == 123 != second


def test_fpi_counts_the_jobs_yet_to_come():
    # λ = 0.2 a worker, so ρ(1) = 0.1, ρ(5) = 0.6, and H = 0.1 / (0.9 × 0.4) between the two sizes. For x = 1:
    # a job with 4 left costs 1 / 0.9 + 4 H = 2.22, and one with 5 left costs 1 / 0.4 = 2.5. Two with r < 1 left
    # cost 2 r (1 / 0.9 + H) = 2.78 r.
    known = traffic("discrete:sizes=1,5", rate=0.4)
    assert [choice("fpi", [worker(4), worker(r, r)], known=known) for r in (0.79, 0.81)] == [1, 0]
    assert [choice("fpi", [worker(5), worker(r, r)], known=known) for r in (0.89, 0.91)] == [1, 0]


def test_imd_balances_each_power_of_two_apart():
    router = router_over(idle(2), "imd")
    first, _, second, third, fourth = routes(router, [3.9, 100, 2, 2, 2])
    assert [second, third, fourth] == [1 - first, 1 - first, first]


def test_imd_starts_a_newcomer_level_with_the_others():
    router = router_over(idle(2), "imd")
    routes(router, [1] * 100)
    router.set_members([*router.members, worker()])
    assert sorted(routes(router, [1] * 3)) == [0, 1, 2]


def test_sita_cutoffs_give_equal_load():
    router = router_over(idle(10), "sita-e", traffic("pareto:alpha=1.5,min=1,max=1e6"))
    cutoffs = [1.2343, 1.5617, 2.0391, 2.7741, 3.9920, 6.2313, 11.059, 24.801, 98.224]
    assert routes(router, [x * 0.999 for x in cutoffs]) == list(range(9))
    assert routes(router, [x * 1.001 for x in cutoffs]) == list(range(1, 10))


def test_sita_splits_a_size_that_carries_more_than_one_share():
    known = traffic("discrete:sizes=1,3")  # A quarter of the load, and three quarters.
    assert_shares("sita-e", idle(2), [1, 0], size=1, known=known)
    assert_shares("sita-e", idle(2), [1 / 3, 2 / 3], size=3, known=known)


def test_sita_with_cutoffs_falls_back_on_the_nearest_interval():
    router = router_over(idle(3), "sita-e:cutoffs=1,10")
    assert routes(router, [0, 1, 1.1, 10, 1e9]) == [0, 0, 1, 1, 2]
    assert router.route(Job(0, 50.0), 0.0, avoid=router.members[2:]) is router.members[1]


def test_sita_learns_its_cutoffs():
    router = router_over(idle(2), "sita-e")
    routes(router, [1, 1, 1, 3] * 600)
    assert Counter(routes(router, [1] * 100))[0] > 95 < Counter(routes(router, [3] * 100))[1]


def test_jiq_takes_entries_in_order_and_each_once():
    router = router_over(idle(50), "jiq")
    for index in (7, 3, 7, 20):
        router.receive(router.members[index], Join(), 0.0)
    assert router.receive(router.members[0], Probe(5), 0.0) == QueueLength(5, 3)
    assert routes(router, [1] * 4)[:3] == [7, 3, 20]
    assert router.policy.counters() == {"iqueue_joins": 4, "iqueue_hits": 3, "iqueue_misses": 1}


def test_jiq_keeps_the_entry_of_a_worker_passed_over_and_drops_a_dead_ones():
    a, b, c = workers = idle(3)
    router = router_over(workers, "jiq")
    for each in workers:
        router.receive(each, Join(), 0.0)
    assert router.route(Job(0, 1.0), 0.0, avoid=[a]) is b
    router.set_members([a, b])
    router.receive(c, Join(), 0.0)
    assert router.policy.queue_length == 1
    assert router.route(Job(1, 1.0), 0.0) is a


@pytest.mark.parametrize(("spec", "threshold"), [("lava", 8), ("value-fpi:gamma=0", 8), ("c-mu", 23.5)])
def test_the_value_above_which_a_job_joins_the_valuable_jobs(spec, threshold):
    chosen = [
        choice(spec, [worker(1, 1, value=20), worker(1, 1, 1, 1, value=4)], value=threshold + step)
        for step in (-0.01, 0.01)
    ]
    assert chosen == [1, 0]


def test_rounding_breaks_no_tie_of_c_mu():
    assert_shares("c-mu", [worker(1, value=0.001 + 999 - 999), worker(1, value=0.001)], [0.5, 0.5], value=0.001)


def test_value_fpi_adds_the_harm_to_later_jobs():
    # λ = 0.5 and μ = 1, so each job present adds γ: 3 + 20 + 4 v against 5 + 4 + 6 v.
    chosen = [
        choice("value-fpi", [worker(1, 1, value=20), worker(1, 1, 1, 1, value=4)], value=value, known=traffic())
        for value in (6.99, 7.01)
    ]
    assert chosen == [1, 0]


def test_balanced_vita_splits_at_the_median_and_shares_an_atom():
    router = router_over(idle(2), "vita:balance=true", traffic(values="exp:mean=1"))
    assert routes(router, [1], value=0.69) + routes(router, [1], value=0.7) == [0, 1]
    known = traffic(values="bimodal:small=1,large=9,p=0.25")
    assert_shares("vita:balance=true", idle(2), [2 / 3, 1 / 3], value=1, known=known)


def test_vita_finds_the_best_threshold():
    def cost(p):  # E[VT] with values uniform on (0, 1), and the lowest share p at the first worker.
        return p**2 / 2 / (1 - 1.6 * p) + (1 - p**2) / 2 / (1 - 1.6 * (1 - p))

    best = min((n / 1000 for n in range(376, 625)), key=cost)
    shares = best_shares(traffic(values="uniform:min=0,max=1", rate=1.6), [1, 1])
    assert shares == approx([best, 1 - best], abs=0.005)


def test_gated_vita_lets_a_few_low_values_in_with_the_high():
    router = router_over(idle(2), "gated-vita:gate=2,cutoff=5")
    second = router.route(first := Job(0, 1.0), 0.0)
    assert routes(router, [1] * 3) + routes(router, [1] * 2, value=9) == [1, 0, 0, 1, 1]
    router.release(first, second, 1.0, 0.0)
    assert routes(router, [1] * 2) == [1, 0]


def test_a_burst_between_reports_does_not_herd():
    router = router_over(idle(4), "jsq")
    routes(router, [1] * 4)
    for each in router.members:
        router.receive(each, Report(), 0.0)  # Sent before our job got there.
    router.receive(router.members[2], Report(received=1), 0.0)
    assert routes(router, [1]) == [2]
    assert sorted(routes(router, [1] * 4)) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("fastest", "choose from random, .*, or guarded- before"),
        ("guarded-guarded-jsq", "unknown policy"),
        ("guarded-queue-sjf", "cannot be guarded"),
        ("jsq:g=2", "it takes d$"),
        ("guarded-jsq:k=2", "it takes d, g, c, load, rank, cutoffs"),
        ("jsq:d=0", "d takes a whole number, 1 or more"),
        ("guarded-lwl:g=0.5", "g must be at least 1"),
        ("guarded-lwl:c=1", "c must be above 1"),
        ("jiq:threshold=1001", "not be above 1000"),
        ("sita-e:cutoffs=2,1", "rising times"),
    ],
)
def test_a_bad_spec_says_what_is_wrong(spec, message):
    with pytest.raises(UsageError, match=message):
        make_policy(spec)


@pytest.mark.parametrize("spec", ["lwl", "guarded-lwl", "guarded-jsq", "jsq"])
@pytest.mark.parametrize("more", [{}, {"size_noise": 1}, {"delay": 0.2}, {"slots": 2}])
def test_the_index_finds_a_worker_that_a_scan_would_find(spec, more, monkeypatch):
    def lowest(index, now, rng, excess=None, room=0.0, real=Index.lowest):
        chosen = real(index, now, rng, excess, room)
        allowed = [each for each in index._keys if not excess or excess.get(each, 0.0) <= room]
        assert chosen in allowed and index._key(chosen, now) == approx(min(index._key(w, now) for w in allowed))
        checked.append(chosen)
        return chosen

    checked = []
    monkeypatch.setattr(Index, "lowest", lowest)
    sizewise.simulate(f"{spec}/srpt", workers=26, dispatchers=2, sizes="exp:mean=1", load=1.2, jobs=400, **more)
    assert len(checked) >= 400
