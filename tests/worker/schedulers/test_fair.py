"""Guaranteed shares, in virtual time."""

import itertools
from collections import Counter
from random import Random

import pytest

import sizewise
from sizewise.model.job import Job
from sizewise.model.shares import FairShares
from sizewise.worker.runqueue import RunQueue
from sizewise.worker.schedulers import make_scheduler, with_shares


def closed_loop(clients, slots=1, floor=0.5, scheduler="srpt", seconds=20.0):
    """Each client is a job's fields, with `work` as its true size. Gives each flow's share of all the work."""
    queue, ids, done = (
        RunQueue(with_shares(make_scheduler(scheduler), floor), 1.0, slots),
        itertools.count(),
        Counter(),
    )
    sent = {}

    def send(client, now):
        sent[job := Job(next(ids), arrival=now, **{"size": client["work"], **client})] = client
        queue.add(job, now)

    for client in clients:
        send(client, 0.0)
    while queue.due < seconds:
        assert queue.busy == min(slots, len(clients))
        if job := queue.step():
            done[job.tenant + job.route] += job.work
            send(sent.pop(job), queue.clock)
    for job in sent:
        done[job.tenant + job.route] += job.age
    return {flow: work / done.total() for flow, work in done.items()}


@pytest.mark.parametrize("scheduler", ["srpt", "sjf", "psjf", "srpt:max-wait=60s"])
@pytest.mark.parametrize("seed", range(4))
def test_every_flow_gets_its_floor_whatever_the_others_send_or_say(scheduler, seed):
    rng = Random(seed)
    slots, floor, clients, floors = rng.choice([1, 2, 4]), rng.choice([0.25, 0.5, 1.0]), [], {}
    weights = {tenant: rng.choice([1, 1, 3]) for tenant in "abc"}
    for tenant, weight in weights.items():
        for route in (routes := ["/x", "/y"][: rng.randint(1, 2)]):
            work = rng.choice([0.004, 0.03, 0.2])
            client = {"tenant": tenant, "weight": weight, "route": route, "work": work}
            clients += [{**client, "size": rng.choice([work, work, 0.0001])}] * rng.choice([slots, 10 * slots])
            floors[tenant + route] = floor * weight / sum(weights.values()) / len(routes)
    shares = closed_loop(clients, slots, floor, scheduler)
    # The floor holds but for one job and the debt that is forgiven, which in 20 s come to under a tenth of it.
    assert all(shares[flow] > 0.9 * least for flow, least in floors.items()), (shares, floors)


def test_without_a_floor_the_flood_takes_all_and_with_one_it_gets_an_equal_share():
    clients = [{"tenant": "flood", "work": 0.004}] * 64 + [{"tenant": "other", "work": 0.8}]
    assert closed_loop(clients, floor=0)["other"] == 0
    assert 0.45 < closed_loop(clients)["other"] < 0.55


def test_a_few_clients_of_small_jobs_keep_all_that_is_above_the_floor():
    clients = [{"tenant": "small", "work": 0.004}] * 2 + [{"tenant": "large", "work": 0.8}]
    assert closed_loop(clients)["large"] == pytest.approx(0.25, abs=0.02)


def test_a_priority_goes_first_but_cannot_take_another_tenants_floor():
    clients = [{"tenant": "a", "work": 0.2, "priority": 10}, {"tenant": "b", "work": 0.05}]
    assert closed_loop(clients)["b"] == pytest.approx(0.25, abs=0.02)


def test_endless_tenants_leave_the_accounts_bounded():
    shares = FairShares(0.5, lambda job: job.size)
    shares.add(Job(0, 1.0, tenant="stays"))
    for number in range(20_000):
        shares.advance(number * 1e-7)
        shares.add(job := Job(number, 1.0, tenant=str(number)))
        shares.charge(job, 1.0)
        shares.remove(job)
    assert len(shares._flows) < 5000 and len(shares._tenants) == 1


@pytest.mark.parametrize("setup", ["jsq/srpt", "queue-sjf/fcfs"])
def test_the_simulator_makes_a_flood_and_reports_by_tenant(setup):
    workload = {"sizes": "exp:mean=50ms", "load": 0.2, "jobs": 100, "tenants": 20, "flood": "8/const:size=4ms"}
    [plain], [fair] = (sizewise.simulate(setup, fair_share=share, **workload) for share in (None, 0.5))
    assert fair.mean < plain.mean / 10 and fair.jobs == 100
    flood, *others = fair.tenants
    assert flood.tenant == "flood" and flood.work_share > 0.7 and sum(each.requests for each in others) == 100


def test_a_scheduler_that_ranks_nothing_cannot_keep_shares():
    with pytest.raises(sizewise.SizewiseError, match="needs a scheduler that ranks jobs"):
        sizewise.simulate("jsq/ps", sizes="exp:mean=1s", load=0.5, fair_share=0.5)
