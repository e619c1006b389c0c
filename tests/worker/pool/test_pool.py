"""The pool's invariants, on the model machine."""

import math
from random import Random

import pytest

from sizewise.loadgen.simulation.machine import Costs, Machine
from sizewise.model.job import Job
from sizewise.worker.pool.core.priorities import Lowering
from sizewise.worker.pool.core.processes import ProcessSet, ServerSet
from sizewise.worker.pool.core.request import State
from sizewise.worker.pool.core.rules import Rules
from sizewise.worker.runqueue import MeasuredQueue
from sizewise.worker.schedulers import make_scheduler, with_shares

SCHEDULERS = "srpt", "srpt:max-wait=200ms", "srpt-b", "fcfs", "boost", "ps", "fb", "gittins", "nudge", "wsrpt"
FAIR = "srpt", "srpt:max-wait=200ms", "srpt:max-wait=600s", "boost"
STOPPED = State.PAUSED, State.BLOCKED


def machine_of(scheduler="srpt", slots=1, most=None, kind=ProcessSet, max_requests=None, lowering=None, **options):
    built = with_shares(make_scheduler(scheduler), 0.5 * (scheduler in FAIR))
    machine = Machine(MeasuredQueue(built, 1.0, slots), kind(slots, most, max_requests), **options)
    machine.pool.priorities.lowering = lowering or Lowering.NEVER
    return machine


def run_until(machine, time, check=lambda: None):
    """Gives the time at which each job ended."""
    ended = []
    while machine.due <= time and machine.due < math.inf:
        ended += [(job, machine.now) for job in machine.step()]
        check()
    return ended


def random_request(number, rng):
    steps = []
    for _ in range(rng.randint(1, 3)):
        compute = ("compute", rng.choice([0.0003, 0.003, 0.02, 0.15]) * rng.uniform(0.5, 1.5))
        lock = rng.randrange(2)
        steps += rng.choice(
            [[compute], [compute, ("sleep", rng.expovariate(20))], [("lock", lock), compute, ("unlock", lock)]]
        )
    work = sum(amount for kind, amount in steps if kind == "compute")
    size = rng.choice([work, work, work * rng.lognormvariate(0, 2), 0.0001])
    return Job(number, size, route=f"/{rng.randrange(6)}", tenant=rng.choice("aaabc")), steps


def check_invariants(machine):
    pool, requests = machine.pool, machine.requests.values()
    processes = pool.processes
    assert machine.stopped == {each.process for each in requests if each.state in STOPPED}
    assert all(process.requests for process in machine.stopped)
    assert all(each.low == (each in machine.low) for each in processes.members)
    assert len(processes.members) + processes.starting <= processes.most
    assert sum(bool(each.process) for each in requests) <= processes.most_requests
    busy = sum(each.state in (State.RUNNING, State.FAST) for each in requests)
    if busy < machine.queue.slots:  # By the pool's last samples.
        assert not any(each.state in (State.PAUSED, State.QUEUED) for each in requests)
    if busy < machine.queue.slots and processes.vacant():
        assert not any(each.state is State.IN_LANE for each in requests)
        assert not any(pool.limits.allows(each) for each in requests if each.state is State.WAITING)
    if any(each.state in (State.PAUSED, State.QUEUED) for each in requests):  # And those are never old.
        due = [each.sample_due for each in requests if each.state is State.RUNNING]
        assert pool.wake_at <= min(due) <= machine.now + Rules().max_poll


@pytest.mark.parametrize("kind", [ProcessSet, ServerSet])
@pytest.mark.parametrize(
    ("scheduler", "lowering"),
    [*((each, None) for each in SCHEDULERS), ("srpt", Lowering.FOR_GOOD), ("srpt", Lowering.REVERSIBLY)],
)
@pytest.mark.parametrize("seed", range(4))
def test_every_request_ends_once_and_no_core_or_process_is_wasted(kind, scheduler, lowering, seed):
    rng = Random(f"{seed}{scheduler}")
    slots = rng.randint(1, 3)
    most, costs = rng.choice([None, slots, slots + 3]), Costs(first_request=0.01, spawn=rng.choice([0.005, 0.3]))
    machine = machine_of(scheduler, slots, most, kind, rng.choice([None, 7]), lowering, costs=costs)
    sent, ended, now = [], [], 0.0
    for number in range(120):
        now += rng.expovariate(11 * slots) * (number % 20 > 5)
        ended += run_until(machine, now, lambda: check_invariants(machine))
        job, steps = random_request(number, rng)
        sent.append(job)
        machine.submit(job, now, steps, guessed=rng.random() < 0.2)
        if rng.random() < 0.1:
            machine.desert(rng.choice(list(machine.requests)), now, now + rng.choice([0, 0.05, 600]))
        check_invariants(machine)
    ended += run_until(machine, now + 300, lambda: check_invariants(machine))
    assert sorted(job for job, _ in ended) == sent
    assert not (machine.stopped or machine.queue.jobs or machine.pool.limits.held or machine.pool.begun)
    assert machine.due == math.inf


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_a_paused_lock_holder_lets_its_waiter_go_under_endless_smaller_load(scheduler):
    machine, ended = machine_of(scheduler), {}
    machine.submit(Job(0, 100.0, route="/holder"), 0.0, [("lock", 1), ("compute", 0.2), ("unlock", 1)])
    waiter = Job(1, 0.003, route="/waiter")
    for tick in range(1, 300):
        ended |= run_until(machine, tick / 100)
        machine.submit(Job(tick + 1, 0.01, work=0.011, route="/flood"), tick / 100)
        if tick == 5:
            machine.submit(waiter, 0.05, [("lock", 1), ("compute", 0.003), ("unlock", 1)])
    assert ended[waiter] < 1


def test_a_request_that_sleeps_wakes_and_is_passed_over():
    machine, seen = machine_of("srpt-b"), []
    sleeper = Job(0, 0.5, route="/a")
    machine.submit(sleeper, 0.0, [("compute", 0.01), ("sleep", 0.05), ("compute", 0.49)])
    request = machine.requests[sleeper]
    run_until(machine, 0.02)
    machine.submit(Job(1, 0.1, work=0.1, route="/b"), 0.02)
    run_until(machine, 9, lambda: request.state in seen[-1:] or seen.append(request.state))
    assert seen == [State.ASLEEP, State.PAUSED, State.RUNNING, State.ENDED]


def test_max_wait_does_not_start_again_after_a_sleep():
    machine = machine_of("srpt:max-wait=300ms", rules=Rules(patience=math.inf, lock_patience=math.inf))
    napper, ended = Job(0, 5.0, route="/nap"), {}
    machine.submit(napper, 0.0, [("compute", 0.03), ("sleep", 0.03)] * 5)
    for tick in range(1, 60):
        ended |= run_until(machine, tick / 20)
        machine.submit(Job(tick, 0.05, work=0.05, route="/flood"), tick / 20)
    assert ended[napper] < 0.8


def test_a_bound_that_never_fires_changes_nothing():
    def ends(scheduler):
        machine, rng, ended = machine_of(scheduler, 2), Random(1), []
        for number in range(300):
            ended += run_until(machine, number / 20)
            job, steps = random_request(number, rng)
            machine.submit(job, number / 20, steps)
        return [(job.id, time) for job, time in ended + run_until(machine, 999)]

    assert ends("srpt") == ends("srpt:max-wait=600s")


@pytest.mark.parametrize(("routes", "were_quick"), [(1, True), (5, True), (5, False), (40, False), (40, True)])
def test_a_quick_route_keeps_a_process_however_many_others_hang(routes, were_quick):
    machine, now = machine_of(slots=2), 0.0

    def call(route, sleep):
        nonlocal now
        machine.submit(job := Job(0, 0.001, route=route), now, [("compute", 0.001), ("sleep", sleep)])
        now += 0.05
        return job in dict(run_until(machine, now))

    assert call("/ping", 0)
    for route in range(routes if were_quick else 0):
        assert call(f"/{route}", 0.01)
    for route in range(routes):
        for _ in range(40 if route < 2 else 2):
            call(f"/{route}", 1000)
    assert call("/ping", 0) and call("/ping", 0)


def flood_beside(machine, job, steps, size, flood_steps, clients=40, tenant="flood", route="/flood"):
    """Closed-loop clients. Gives how long the job takes, which is sent after 3 s."""

    def send():
        machine.submit(Job(0, size, tenant=tenant, route=route), machine.now, flood_steps)

    for _ in range(clients):
        send()
    while machine.now < 60:
        if machine.due > 3 and not job.arrival:
            job.arrival = max(machine.now, 3)
            machine.submit(job, job.arrival, steps)
        for ended in machine.step():
            if ended is job:
                return machine.now - job.arrival
            send()
    return math.inf


@pytest.mark.parametrize("work", [0.0005, 0.005, 0.1, 0.8])
@pytest.mark.parametrize(("size", "flood_work"), [(0.0005, 0.0005), (0.004, 0.004), (0.0001, 0.1), (0.1, 0.1)])
@pytest.mark.parametrize("lowering", [None, Lowering.FOR_GOOD])
def test_another_tenant_hardly_notices_a_flood(work, size, flood_work, lowering):
    job, steps = Job(1, work, tenant="other", route="/flood"), [("compute", work)]
    assert (
        flood_beside(machine_of(slots=2, lowering=lowering), job, steps, size, [("compute", flood_work)])
        < 3 * work + 0.01
    )


def test_a_tenant_that_sleeps_in_every_process_leaves_one_for_another():
    job = Job(1, 0.0005, tenant="other", route="/flood")
    assert flood_beside(machine_of(slots=2), job, [("sleep", 0.01)], 0.0005, [("sleep", 4)], clients=80) < 0.04


def test_a_request_finishes_under_a_lasting_flood_from_its_own_tenant_and_route():
    job = Job(1, 0.8, tenant="flood", route="/flood")
    assert flood_beside(machine_of(slots=2), job, [("compute", 0.8)], 0.004, [("compute", 0.004)]) < 10


@pytest.mark.parametrize("scheduler", ["srpt", "ps", "fb"])
def test_a_request_whose_client_has_left_gets_what_is_left_over_and_still_finishes(scheduler):
    machine, left, wanted = machine_of(scheduler), Job(0, 0.1, work=0.1), Job(1, 2.0, work=2.0, route="/wanted")
    machine.submit(left, 0.0)
    machine.desert(left, 0.0, math.inf)
    machine.submit(wanted, 0.0)
    ended = dict(run_until(machine, 9))
    assert ended[wanted] < 2.1 and ended[wanted] < ended[left] < 2.2


def beside_large_requests(scheduler, large):
    machine = machine_of(scheduler, slots=2, kind=ServerSet)
    for number in range(large):
        machine.submit(Job(number, 100.0, work=100.0, route="/large"), 0.0)
    return machine


def state_on_arrival(machine, now, size, steps=None):
    run_until(machine, now)
    machine.submit(job := Job(9, size, work=size, route="/small"), now, steps)
    return machine.requests[job].state


@pytest.mark.parametrize(
    ("scheduler", "large", "size", "expected"),
    [
        ("srpt", 2, 0.006, State.RUNNING),
        ("srpt", 1, 0.006, State.SHARING),
        ("srpt", 2, 0.001, State.SHARING),
        ("sjf", 2, 0.006, State.SHARING),
        ("ps", 2, 0.006, State.SHARING),
    ],
)
def test_a_small_request_leaves_the_shared_copy_only_to_get_a_core(scheduler, large, size, expected):
    machine = beside_large_requests(scheduler, large)
    assert state_on_arrival(machine, 0.1, size) is expected
    assert len(machine.stopped) == (expected is State.RUNNING)


def test_a_small_route_that_has_slept_lately_stays_in_the_shared_copy():
    machine = beside_large_requests("srpt", 2)
    assert state_on_arrival(machine, 0.1, 0.006, [("compute", 0.006), ("sleep", 0.1)]) is State.RUNNING
    assert state_on_arrival(machine, 1, 0.006) is State.SHARING
    assert state_on_arrival(machine, 1 + Rules.sleep_memory, 0.006) is State.RUNNING


@pytest.mark.parametrize("reports", [0, 6])
@pytest.mark.parametrize("first_estimate", [0.05, 0.2])
def test_a_priority_keeps_its_core_while_its_own_tenant_floods(first_estimate, reports):
    """Exports whose size was guessed too large are passed over, as long reports are, and get turns out of rank."""
    machine, times, exports, now = machine_of(slots=2), [], [], 0.0

    def send(route, work, size=None, priority=1.0):
        machine.submit(Job(0, size or work, now, work=work, tenant="a", route=route, priority=priority), now)

    for number in range(reports):  # Each is far smaller than the last, and so has begun before it is paused.
        send(f"/report/{number}", 1e4 / 2.5**number)
        run_until(machine, now := now + 0.01)
    for _ in range(12):
        run_until(machine, now := now + 0.0001)
        send("/export", 0.05, first_estimate)
    send("/checkout", 0.2, priority=10)
    while now < 10:
        for job in machine.step():
            now = machine.now
            (times if job.priority > 1 else exports).append(now - job.arrival)
            send(job.route, job.work, priority=job.priority)
        check_invariants(machine)
    assert max(times) <= 1.3 * 0.2
    assert 0.05 * len(exports) > 0.25 * now  # More than their share, which is an eleventh of a core.
    assert all(each.cpu > 0.1 for each in machine.requests.values() if "report" in each.job.route)
