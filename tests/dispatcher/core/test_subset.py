"""Subsets, with real balancers and reporters joined by plain calls."""

from collections import Counter
from random import Random

import pytest

import sizewise
from sizewise.wire.messages import Place
from sizewise.worker.reporter import Peer, Reporter
from sizewise.worker.runqueue import RunQueue
from sizewise.worker.schedulers import make_scheduler
from tests.dispatcher.core.driven import Core, Server


class Link(Server):
    def __init__(self, name, core, reporter):
        super().__init__(name)
        self.core, self.reporter, self.peer = core, reporter, Peer(self.hear)

    def hear(self, message):
        if type(message) is Place:
            self.core.upstreams.receive(self.view, message, self.core.now)

    def subscribe(self, wants):
        if self.reporter:  # Else it is of an earlier release.
            self.reporter.subscribe(self.peer, wants)


class Site:
    def __init__(self, workers=200, dispatchers=20, policy="guarded-least-delay", old=0, **settings):
        self.policy, self.settings, self.cores, self.workers = policy, settings, [], {}
        for number in range(workers):
            self.workers[f"w{number}"] = None if number < old else self.reporter(number)
        for _ in range(dispatchers):
            self.add_dispatcher()

    @staticmethod
    def reporter(seed):
        return Reporter(RunQueue(make_scheduler("srpt")), Random(seed))

    def add_dispatcher(self):
        self.cores.append(core := Core(self.policy, (), **self.settings))
        core.upstreams.join([Link(name, core, each) for name, each in self.workers.items()], 0.0)

    def kill_dispatcher(self):
        for link in self.cores.pop().upstreams.present.values():
            link.reporter.drop(link.peer)

    def kill_workers(self, names):
        for core in self.cores:
            core.upstreams.leave([each for view, each in core.upstreams.present.items() if view.name in names], 0.0)

    @property
    def subsets(self):
        for core in self.cores:
            core.wait(0)
        return [{each.name for each in core.router.members} for core in self.cores]

    @property
    def cover(self):
        return Counter(name for subset in self.subsets for name in subset)


@pytest.mark.parametrize(("workers", "dispatchers"), [(32, 20), (200, 3)])
def test_a_small_cluster_has_no_subsets(workers, dispatchers):
    assert set(map(len, Site(workers, dispatchers).subsets)) == {workers}


def test_each_worker_has_a_few_dispatchers_and_reports_only_to_them():
    site = Site()
    cover = site.cover
    assert len(cover) == 200 and min(cover.values()) == 3 and cover.total() < 200 * 3.6
    assert min(map(len, site.subsets)) >= 20
    assert {name: len(each.listeners) for name, each in site.workers.items()} == cover


@pytest.mark.parametrize("change", ["add_dispatcher", "kill_dispatcher", "kill_workers"])
def test_few_subsets_change_when_a_process_comes_or_goes(change):
    site = Site()
    before = site.subsets
    getattr(site, change)(*[{"w7"}] * (change == "kill_workers"))
    changes = sum(len(old ^ new) for old, new in zip(before, site.subsets, strict=False))
    assert 0 < changes <= (12 if change == "kill_workers" else 2 * 40) and min(site.cover.values()) == 3


def test_a_dispatcher_whose_whole_subset_has_died_goes_on_with_others():
    site = Site()
    site.kill_workers(dead := site.subsets[0])
    assert len(site.subsets[0] - dead) == 20 and site.cores[0].ask().at


def test_a_subset_widens_with_its_requests_and_narrows_again():
    site = Site()
    core, usual = site.cores[0], site.subsets[0]
    clients = [core.ask(1.0) for _ in range(80)]
    assert len({each.at for each in clients}) == 80 and usual < site.subsets[0]
    core.serve(clients)
    for _ in range(2500):
        core.answer(core.ask(1.0))
    assert site.subsets[0] == usual


def test_workers_of_an_earlier_release_are_in_every_subset():
    assert {Site(old=5).cover[f"w{number}"] for number in range(5)} == {20}
    assert set(map(len, Site(old=200).subsets)) == {200}


@pytest.mark.parametrize(
    ("policy", "subset", "size"),
    [("jiq", None, 200), ("guarded-lwl", None, 200), ("jsq", 25, 25), ("least-delay", "all", 200)],
)
def test_other_policies_have_subsets_only_if_asked(policy, subset, size):
    assert set(map(len, Site(policy=policy, subset=subset).subsets)) == {size}


def test_no_given_size_leaves_a_worker_without_a_dispatcher():
    assert len(Site(subset=2).cover) == 200


def test_a_subset_has_workers_for_the_widest_jobs():
    site = Site()
    for core in site.cores:
        next(iter(core.upstreams.present)).widest = 8
        core.upstreams.update(0.0)
    assert all(core.ask(1.0, slots=8).at for core in site.cores)


def test_guardrails_counters_keep_their_bound_within_a_subset_as_it_changes():
    site, rng, clients = Site(), Random(1), []
    core, sizes = site.cores[0], {len(site.subsets[0])}
    policy = core.router.policy
    for number in range(3000):
        clients.append(core.ask(rng.paretovariate(1.5)))
        while len(clients) > (60 if 500 < number < 800 else 10):
            core.answer(clients.pop(rng.randrange(len(clients))))
        sizes.add(len(core.router.members))
        for rank, excess in policy.excess.items():
            assert excess.keys() <= set(core.router.members)
            assert max(excess.values(), default=0) <= policy.g * policy.c ** (rank + 1) + 1e-9
    assert len(sizes) > 2


def simulated(setup, **more):
    workload = {"sizes": "exp:mean=1", "load": 0.8, "jobs": 4000, "warmup": 0.4, "delay": 0.01, "records": False}
    return sizewise.simulate(setup, **{"workers": 120, "dispatchers": 12, **workload, **more})[0]


@pytest.mark.parametrize("world", [{}, {"skew": 5, "speed": [2, 1, 1], "fail": "12/5s"}])
def test_subsets_keep_the_response_time_for_a_fraction_of_the_messages(world):
    ours, everyone = simulated("default", **world), simulated("default", subset="all", **world)
    assert ours.messages < 0.45 * everyone.messages and ours.mean < 1.08 * everyone.mean and not ours.errors


def test_two_choices_hear_only_from_their_samples():
    sampled, exact = simulated("jsq:d=2/ps"), simulated("jsq:d=2/ps", delay=0)
    assert sampled.messages < 10 and sampled.mean == pytest.approx(exact.mean, rel=0.08)
    assert exact.messages is None


@pytest.mark.parametrize(("policy", "for_each_idle_worker"), [("random", 0), ("jiq", 1), ("jiq:d=2", 5)])
def test_messages_leave_out_requests_and_replies(policy, for_each_idle_worker):
    run = simulated(f"{policy}/srpt", load=0.01, dispatchers=2)
    assert run.messages == pytest.approx(for_each_idle_worker, rel=0.02)
