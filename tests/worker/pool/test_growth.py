"""The rules for going beyond the base pool, and `--route-limit`."""

import math

from sizewise.loadgen.simulation.machine import Costs
from sizewise.model.job import Job
from sizewise.worker.pool.core.growth import HOLD, Growth
from sizewise.worker.pool.core.request import Process, Request
from sizewise.worker.pool.core.route_limits import RouteLimits
from sizewise.worker.pool.core.rules import Rules
from tests.worker.pool.test_pool import machine_of, run_until

MB = 2**20


def answer(growth, process, failed, count=20, route="/a"):
    process.failed = failed
    return growth.answered(process, route, count, 0.0)


def test_the_server_with_the_most_connections_sets_the_ceiling_but_never_below_the_base():
    growth = Growth(slots=2, budget=40)
    growth.keeps({"cache": 1, "database": 4})
    growth.keeps({"database": 2})
    assert growth.ceiling == 10 and "database" in growth.reason
    growth.keeps({"cache": 30})
    assert growth.ceiling == 5
    growth.forget()
    assert growth.ceiling == math.inf


def test_a_new_process_that_fails_where_others_succeed_stops_growth_for_a_while():
    growth = Growth(slots=2)
    assert not answer(growth, Process(), failed=False)
    assert not answer(growth, Process(), failed=True, count=5)
    assert answer(growth, Process(), failed=True) and growth.ceiling == 19
    growth.tend(HOLD + 1)
    assert growth.ceiling == math.inf


def test_a_route_that_fails_everywhere_does_not():
    growth, old = Growth(slots=2), Process()
    answer(growth, old, failed=False)
    assert not answer(growth, Process(), failed=True, route="/broken")
    assert not answer(growth, old, failed=True)
    assert not answer(growth, Process(), failed=True) and growth.ceiling == math.inf


def test_only_routes_that_need_much_memory_wait_for_it_and_only_beyond_the_base():
    growth = Growth(slots=2, spare_memory=lambda: spare)
    large, small = [Request(Job(0, 1, route="/large")) for _ in range(5)], Request(Job(0, 1, route="/small"))
    for request in large[:4]:  # The last has yet to take its memory.
        growth.uses_memory(request, 200 * MB)
    growth.uses_memory(small, 3 * MB)
    spare = 599 * MB
    assert growth.fits("/large", large[:4]) and growth.fits("/small", large) and not growth.fits("/large", large)
    spare = 600 * MB
    assert growth.fits("/large", large)


def test_a_route_limit_passes_its_places_on_in_order_and_loses_none():
    limits = RouteLimits([2, 1])
    assert [limits.admits(each, 0) for each in "abcde"] == [True, True, False, False, False]
    assert limits.admits("other", 1) and limits.holds("d")
    assert [limits.ended(each) for each in "cabde"] == [None, "d", "e", None, None]
    assert [limits.admits(each, 0) for each in "fgh"] == [True, True, False]


def clients_on(steps, clients, seconds, **pool):
    """After a quiet start, closed-loop clients. Gives the answers and the processes held in the second half."""
    machine, held, answers = machine_of(slots=2, **pool), [], 0
    for second in range(3):
        machine.submit(Job(0, 0.001, second, route="/report"), second, steps)
        run_until(machine, second + 0.999)
    for _ in range(clients):
        machine.submit(Job(0, 0.001, 3, route="/report"), 3, steps)
    while machine.now < 3 + seconds:
        for _ in machine.step():
            machine.submit(Job(0, 0.001, machine.now, route="/report"), machine.now, steps)
            if machine.now > 3 + seconds / 2:
                held.append(len(machine.pool.processes.members))
                answers += 1
    return answers / (seconds / 2), max(held)


def test_a_route_whose_database_is_the_bottleneck_goes_back_to_few_processes():
    rate, processes = clients_on([("compute", 0.001), ("lock", 1), ("sleep", 0.05), ("unlock", 1)], 40, 40)
    assert rate > 19 and processes <= 10


def test_a_number_of_processes_that_the_user_gave_is_not_second_guessed():
    steps = [("compute", 0.001), ("lock", 1), ("sleep", 0.05), ("unlock", 1)]
    assert clients_on(steps, 40, 20, most=32)[1] >= 28


def test_a_route_that_only_waits_keeps_its_many_processes():
    rate, processes = clients_on([("compute", 0.001), ("sleep", 0.5)], 40, 20)
    assert rate > 50 and processes >= 28


def test_a_new_route_begins_few_requests_until_one_shows_its_memory():
    machine = machine_of(slots=2, rules=Rules(first_overrun=Rules.overrun))  # As in a pool that has grown earlier.
    for number in range(30):
        machine.submit(Job(number, 0.0002, work=0.2, route="/new", tenant=str(number)), 0.0, guessed=True)
    run_until(machine, 0.19)
    assert len(machine.pool.begun) == machine.pool.processes.growth.base


def test_a_route_that_only_computes_is_not_taken_for_congested():
    machine, limits = machine_of(slots=2, costs=Costs(neighbours=1)), {}
    for second in range(3):
        machine.submit(Job(0, 0.1, second, work=0.1, route="/a"), second)
        run_until(machine, second + 0.999)
    for _ in range(40):
        machine.submit(Job(0, 0.0001, 3, work=0.1, route="/a"), 3)
    run_until(machine, 60, lambda: limits.update(machine.pool.processes.growth.congestion.limits))
    assert not limits
