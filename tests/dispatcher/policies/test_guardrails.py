"""Guardrails against a model that keeps the paper's counters just as the paper writes them."""

import math
from collections import defaultdict

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sizewise.dispatcher.policies import Policy, make_policy
from sizewise.dispatcher.policies.guardrails import Guardrails
from sizewise.model.job import Job
from sizewise.model.traffic_profile import Traffic
from sizewise.wire.messages import Empty
from tests.dispatcher.views import Routing, idle, router_over, worker
from tests.seeded import examples, generators

ROUNDING = 1 + 1e-9


class Paper:
    def __init__(self, workers, g, c):
        self.workers, self.g, self.c = list(workers), g, c
        self.counters = defaultdict(lambda: dict.fromkeys(self.workers, 0.0))

    def rank(self, size):
        return math.floor(math.log(size, self.c))

    def bound(self, rank):
        return self.g * self.c ** (rank + 1) / min(each.speed for each in self.workers)

    def safe(self, size):
        counters = self.counters[rank := self.rank(size)]
        limit = min(counters.values()) + self.bound(rank)
        return [each for each in self.workers if counters[each] + size / each.speed <= limit]

    def send(self, size, to):
        self.counters[self.rank(size)][to] += size / to.speed

    def reset(self, which):
        for counters in self.counters.values():
            counters[which] = min(counters.values())

    def join(self, which):
        self.workers.append(which)
        self.reset(which)

    def leave(self, which):
        self.workers.remove(which)
        for counters in self.counters.values():
            del counters[which]


class Greedy(Policy):
    """The worst for balance: always the first candidate."""

    def choose(self, job, workers, now, rng):
        self.offered = list(workers)
        return workers[0]


def spread(counters):
    return max(counters) - min(counters)


tightness, widths = st.sampled_from([1, 1.5, 4]), st.sampled_from([1.1, 1.3, 2, 10])


@examples(60)
@given(g=tightness, c=widths, speeds=st.sampled_from([[1.0], [0.1, 1.0, 3.0]]), rng=generators)
def test_the_safe_set_is_the_papers_and_never_empty_as_workers_come_and_go(g, c, speeds, rng):
    pool = [worker(speed=rng.choice(speeds)) for _ in range(5)]
    paper, inner = Paper(pool, g, c), Greedy()
    router = Routing(Guardrails(inner, Traffic(), g, c), Traffic(), rng)
    router.set_members(pool)
    for number in range(300):
        size, someone = rng.uniform(0.5, 3), rng.choice(pool)
        chosen = router.route(Job(number, size), 0.0)
        assert inner.offered == paper.safe(size) != []
        paper.send(size, chosen)
        if (event := rng.random()) < 0.05 and someone in paper.workers:
            router.receive(someone, Empty(someone.digest), 0.0)
            paper.reset(someone)
        elif event > 0.95 and paper.workers != [someone]:
            (paper.leave if someone in paper.workers else paper.join)(someone)
            router.set_members(paper.workers)


@pytest.mark.parametrize("inner", ["random", "jsq:d=2", "lwl", "least-delay", "jiq", "sita-e", "c-mu"])
@examples(10)
@given(g=tightness, c=widths, rng=generators)
def test_the_counters_of_a_rank_stay_within_the_bound(inner, g, c, rng):
    workers = [worker(*[1e6] * i, speed=rng.choice([1, 1, 0.3])) for i in range(4)]
    paper = Paper(workers, g, c)
    router = router_over(workers, f"guarded-{inner}{',' if ':' in inner else ':'}g={g},c={c}", rng=rng)
    for number in range(200):
        size = rng.uniform(0.5, 3)
        paper.send(size, chosen := router.route(Job(number, size), 0.0))
        assert spread(paper.counters[paper.rank(size)].values()) <= paper.bound(paper.rank(size)) * ROUNDING
        if rng.random() < 0.05:
            router.receive(chosen, Empty(chosen.digest), 0.0)
            paper.reset(chosen)


@examples(30)
@given(d=st.integers(1, 5), g=tightness, c=widths, rng=generators)
def test_d_dispatchers_stay_within_d_times_the_bound(d, g, c, rng):
    routers = [Routing(Guardrails(Greedy(), Traffic(), g, c), Traffic(), rng) for _ in range(d)]
    for router in routers:
        router.set_members(idle(4))
    papers = [Paper(router.members, g, c) for router in routers]
    for number in range(300):
        size, i = rng.uniform(0.5, 3), rng.randrange(d)
        papers[i].send(size, routers[i].route(Job(number, size), 0.0))
        rank = papers[i].rank(size)
        summed = [sum(paper.counters[rank][paper.workers[k]] for paper in papers) for k in range(4)]
        assert spread(summed) <= d * papers[i].bound(rank) * ROUNDING
        if rng.random() < 0.05:
            emptied = routers[i].members[rng.randrange(4)]
            routers[i].receive(emptied, Empty(emptied.digest), 0.0)
            papers[i].reset(emptied)


def lopsided(parameters="c=2"):
    """Least work left, with one worker that it never wants."""
    return router_over([worker(), worker(1e30)], f"guarded-lwl:{parameters}")


def routes(router, *sizes, value=1.0):
    return [router.members.index(router.route(Job(0, size, value=value), 0.0)) for size in sizes]


def test_an_override_is_a_job_that_did_not_go_where_the_policy_wanted():
    router = lopsided()
    assert routes(router, 1, 1, 1, 1, 1, 100) == [0, 0, 1, 0, 1, 0]
    assert router.policy.counters() == {"guardrail_overrides": 2}


def test_a_reset_that_crossed_a_job_is_ignored():
    router = lopsided()
    first = router.members[0]
    routes(router, 1)
    late = Empty(first.digest)
    routes(router, 1)
    router.receive(first, late, 0.0)
    assert routes(router, 1.5) == [1]
    router.receive(first, Empty(first.digest), 0.0)
    assert routes(router, 1.9) == [0]
    assert (router.resets_ignored, router.resets_accepted) == (1, 1)


@pytest.mark.parametrize(("work", "expected"), [(0.0, [0, 0]), (1.0, [0, 1]), (5.0, [1, 0])])
def test_the_true_size_corrects_an_estimate_within_the_guardrails(work, expected):
    router = lopsided()
    router.release(job := Job(0, 1.0), router.route(job, 0.0), work, 0.0)
    assert routes(router, 1, 1) == expected


def test_some_candidate_is_safe_when_the_least_loaded_worker_is_not_one():
    router = lopsided()
    first, second = router.members
    assert {router.route(Job(n, 1.0), 0.0, avoid=[second]) for n in range(10)} == {first}


def test_finite_classes_are_bounded_by_their_cutoff_and_the_last_by_its_largest_job():
    assert routes(lopsided("cutoffs=10"), 1, 4, 5, 1) == [0, 0, 0, 1]
    assert routes(lopsided("cutoffs=10"), 11, 100, 11, 11) == [0, 1, 0, 0]


def test_ranking_by_value_puts_unlike_sizes_in_one_rank():
    router = lopsided("c=2,rank=value")
    assert routes(router, 8, value=8) + routes(router, 1) + routes(router, 8) == [0, 1, 0]


def test_defaults():
    assert [make_policy(spec).g for spec in ("guarded-lwl", "guarded-least-delay")] == [1, 2]
    assert make_policy("guarded-lwl").c == pytest.approx(1 + 1 / (1 + math.log(10)))
    assert make_policy("guarded-lwl", Traffic(load=0.5)).c == make_policy("guarded-lwl:load=0.5").c
    assert make_policy("guarded-lwl:load=2").c > 1
