"""Lowered requests, and the bound on pausing, on the model machine."""

import math

import pytest

from sizewise.loadgen.simulation.machine import Costs
from sizewise.model.job import Job
from sizewise.worker.pool.core.priorities import Lowering
from sizewise.worker.pool.core.processes import ServerSet
from sizewise.worker.pool.core.request import State
from sizewise.worker.pool.core.rules import Rules
from tests.worker.pool.test_pool import check_invariants, flood_beside, machine_of, run_until

ALLOWED = Lowering.FOR_GOOD, Lowering.REVERSIBLY


def large_beside_quick(machine, seconds=4, gap=0.01, **large):
    """Two requests of 1 s beside quick ones. Gives the time of each request, by route."""
    ended = []
    for number in range(2):
        machine.submit(Job(number, 1.0, work=1.0, route="/large", **large), 0.0)
    for tick in range(1, round(seconds / gap)):
        ended += run_until(machine, tick * gap, lambda: check_invariants(machine))
        machine.submit(Job(tick, 0.004, tick * gap, work=0.004, route="/quick"), tick * gap)
    ended += run_until(machine, 1000)
    return {route: [at - job.arrival for job, at in ended if job.route == route] for route in ("/large", "/quick")}


@pytest.mark.parametrize("lowering", ALLOWED)
def test_quick_requests_get_a_whole_core_and_pause_nobody(lowering):
    machine = machine_of(slots=2, lowering=lowering)
    times = large_beside_quick(machine)
    assert max(times["/quick"]) < 0.005 and max(times["/large"]) < 1.35
    assert machine.pool.preemptions == 0


def test_a_small_request_stays_in_the_shared_copy_of_a_server_and_gets_a_whole_core():
    machine = machine_of(slots=2, kind=ServerSet, lowering=Lowering.REVERSIBLY)
    assert max(large_beside_quick(machine)["/quick"]) < 0.005
    assert machine.pool.preemptions == 0 and not machine.low


@pytest.mark.parametrize("lowering", ALLOWED)
def test_a_request_with_a_priority_is_never_lowered(lowering):
    machine = machine_of(slots=2, lowering=lowering)
    machine.submit(Job(0, 9.0, work=9.0, priority=10), 0.0)
    machine.submit(Job(1, 9.0, work=9.0), 0.0)
    for tick in range(1, 9):
        run_until(machine, tick / 10)
        machine.submit(Job(2, size := tick / 1000, work=size), tick / 10)
    assert [each.host in machine.low for each in machine.pool.begun.values()][:2] == [False, True]


def test_a_busy_neighbour_does_not_starve_a_lowered_request():
    def slowest(lowering):
        machine = machine_of(slots=2, lowering=lowering, costs=Costs(neighbours=2))
        return max(large_beside_quick(machine, seconds=6)["/large"])

    assert slowest(Lowering.REVERSIBLY) < 1.4 * slowest(Lowering.NEVER)


def test_a_process_that_cannot_be_raised_serves_only_large_requests_and_then_retires():
    machine = machine_of(slots=2, lowering=Lowering.FOR_GOOD)
    large_beside_quick(machine, seconds=2)
    assert len(machine.low) == 2
    jobs = [Job(0, size, work=size, route=str(size)) for size in (0.004, 0.5)]
    for job in jobs:
        machine.submit(job, machine.now)
    assert [machine.requests[job].host in machine.low for job in jobs] == [False, True]
    run_until(machine, 1000)
    for second in range(10):
        machine.pool.processes.tend(1000 + second)
    assert [each.low for each in machine.pool.processes.members] == [False] * 3


@pytest.mark.parametrize("lowering", ALLOWED)
@pytest.mark.parametrize("clients", [1, 2, 3])
def test_a_few_busy_clients_do_not_take_the_cores_from_a_large_request(lowering, clients):
    def time_under(lowering):
        job, flood = Job(1, 0.8, tenant="other"), [("compute", 0.008)]
        return flood_beside(machine_of(slots=2, lowering=lowering), job, [("compute", 0.8)], 0.008, flood, clients)

    assert time_under(lowering) < 1.1 * time_under(Lowering.NEVER)


@pytest.mark.parametrize("lowering", Lowering)
@pytest.mark.parametrize("routes", [1, 6])
def test_a_request_that_has_begun_is_stretched_at_most_four_times(lowering, routes):
    machine, inside, now = machine_of(slots=2, lowering=lowering), [], 0.0
    for client in range(24):
        machine.submit(Job(0, 0.05, work=0.05, tenant=str(client), route="/busy"), 0.0)
    heavy = [Job(1, 0.5, work=0.5, tenant=f"heavy {n}", route=f"/{n % routes}") for n in range(6)]
    for job in heavy:
        machine.submit(job, 0.0)
    requests = {job: machine.requests[job] for job in heavy}
    while len(inside) < 6 and now < 60:
        for job in machine.step():
            now = machine.now
            if job in requests:
                inside.append(now - requests[job].began)
            else:
                machine.submit(Job(0, 0.05, work=0.05, tenant=job.tenant, route="/busy"), now)
        assert sum(each.state is State.PAUSED for each in requests.values()) <= 4
    assert len(inside) == 6 and max(inside) <= 4 * 0.5 + Rules.pause_slack


def test_without_the_bound_a_paused_request_would_be_stretched_further():
    def time_beside_flood(rules):
        job, flood = Job(1, 0.8, tenant="flood", route="/flood"), [("compute", 0.004)]
        return flood_beside(machine_of(slots=2, rules=rules), job, [("compute", 0.8)], 0.004, flood)

    assert time_beside_flood(Rules()) < 4 * 0.8 + 0.5 < time_beside_flood(Rules(pause_slack=math.inf))
