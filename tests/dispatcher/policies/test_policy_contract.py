"""What every policy promises, guarded or not."""

from random import Random

import pytest
from hypothesis import given

from sizewise.dispatcher.policies import POLICIES
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.simulation.simulator import Simulation
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.workload import JobClass, Workload
from sizewise.model.distributions import make_distribution
from sizewise.model.job import Job
from sizewise.model.traffic_profile import Traffic
from sizewise.wire.messages import Empty, Join, Report
from tests.dispatcher.views import router_over, worker
from tests.seeded import examples, generators

PLAIN = [
    *POLICIES,
    "jsq:d=2",
    "least-delay:d=2",
    "jiq:d=2,threshold=2",
    "sita-e:cutoffs=0.1,1",
    "vita:balance=true",
    "value-fpi:base=vita",
]
SPECS = [
    *PLAIN,
    *(f"guarded-{spec}" for spec in PLAIN if not spec.startswith("queue-")),
    "guarded-lwl:rank=value",
    "guarded-lwl:cutoffs=0.1,1",
]


def any_job(number, rng, widest):
    size = rng.choice([0.0, 1e-12, 1.0, 1e15, rng.random(), rng.random()])
    return Job(number, size, number / 10, rng.choice([0.0, 1.0, 1e15, rng.random()]), rng.randint(1, widest))


@pytest.mark.parametrize("spec", SPECS)
@examples(5)
@given(rng=generators)
def test_each_job_goes_to_a_candidate_as_workers_come_and_go(spec, rng):
    known = Traffic(make_distribution("exp:mean=1"), make_distribution("discrete:sizes=0,1,9"), rate=100.0)
    pool = [worker(speed=rng.choice([0.1, 1, 1]), slots=rng.choice([1, 1, 4])) for _ in range(5)]
    router = router_over(pool, spec, rng.choice([known, Traffic()]), rng)
    placed = []
    for number in range(80):
        now = number / 10
        if rng.random() < 0.05:
            router.set_members([])
            router.set_members(rng.sample(pool, rng.randint(1, 5)))
        job = any_job(number, rng, max(each.slots for each in router.members))
        able = [each for each in router.members if each.slots >= job.slots]
        avoid = rng.sample(pool, rng.choice([0, 0, 2]))
        placed.append((job, chosen := router.route(job, now, avoid)))
        assert chosen in ([each for each in able if each not in avoid] or able)
        while placed and rng.random() < 0.45:
            job, chosen = placed.pop(rng.randrange(len(placed)))
            router.release(job, chosen, rng.choice([job.size, 0.0, rng.random()]), now)
        speaker = rng.choice(pool)
        report = Report(number // 10, 2, 2, 1.0, [rng.uniform(-1, 1)], 1.0, [rng.random()])
        router.receive(speaker, rng.choice([Join(), Empty(speaker.digest), report]), now)
    for job, chosen in placed:
        router.release(job, chosen, job.size, 8.0)
    assert [each.in_flight for each in pool] == [0] * 5


@pytest.mark.parametrize("spec", SPECS)
@pytest.mark.parametrize("delay", [0.0, 0.05])
def test_every_job_finishes_and_one_seed_gives_one_result(spec, delay):
    classes = (JobClass(1.0, 1, make_distribution("discrete:sizes=0,0.05,0.5,5")),)
    workload = Workload(classes=classes, rate=3, values=make_distribution("discrete:sizes=0,1,9"), jobs=150)
    cluster = Cluster(dispatchers=2, workers=4, speed=(1.0, 2.0))
    first, second = (Simulation(Setup.parse(f"{spec}/srpt"), cluster, workload, 0, delay).run().run for _ in "12")
    assert first.jobs == 150
    assert first == second


@pytest.mark.parametrize("spec", [spec for spec in PLAIN if spec != "least-delay:d=2"])
def test_a_consistent_policy_stands_by_its_choice_among_fewer(spec):
    """Guardrails relies on this. Least-delay gives it up on purpose once it samples."""
    workers = [worker(*[0.3 + i / 7] * (i + 1), speed=1 + i / 3) for i in range(4)]
    policy = router_over(workers, spec, Traffic(rate=1.0)).policy
    for i, each in enumerate(workers):
        policy.sent(Job(i, 1.0), each)
        policy.joined_queue(each)
    before = policy.counters()

    def choices(candidates):
        return {policy.choose(Job(9, 1.0), candidates, 0.0, Random(seed)) for seed in range(30)}

    among_all = choices(workers)
    assert among_all <= set(workers)
    if policy.consistent:
        for struck in workers:
            assert among_all - {struck} <= choices([each for each in workers if each is not struck])
        assert policy.counters() == before
