import math

import pytest
from hypothesis import given

from sizewise.dispatcher.core.request import DONE, QUEUED, SENT, STREAMING, UNSERVED
from sizewise.dispatcher.policies.classic import JoinShortestQueue
from sizewise.model.job import Placement
from sizewise.model.traffic_profile import Traffic
from sizewise.wire.messages import Report
from tests.dispatcher.core.driven import Core
from tests.dispatcher.views import idle
from tests.seeded import examples, generators


@pytest.mark.parametrize("spec", ["jsq", "queue-boost"])
@pytest.mark.parametrize(("slots", "status", "detail"), [([], 503, "no worker"), ([1, 2], 400, "more than 2")])
def test_a_job_that_no_worker_can_take_is_refused(spec, slots, status, detail):
    client = Core(spec, slots, queue_timeout=0).ask(1.0, slots=3)
    assert client.status == status and detail in str(client.refusal)


def test_a_request_waits_for_a_worker_until_the_queue_timeout():
    core = Core(slots=(), queue_timeout=5)
    first = core.ask()
    core.wait(3)
    second = core.ask()
    core.wait(3)
    assert "after 5.00 s (--queue-timeout)" in str(first.refusal) and second.request.state is UNSERVED
    assert core.join("a") is second.at
    core.wait(10)
    assert second.request.state is SENT


@pytest.mark.parametrize(
    ("spec", "order"), [("queue-fcfs", [0, 1, 2]), ("queue-sjf", [2, 1, 0]), ("queue-boost:gamma=1", [1, 0, 2])]
)
def test_queued_jobs_wait_for_a_worker_to_return_and_go_one_at_a_time_in_order(spec, order):
    core, clients = Core(spec, [1], retries=0), []
    core.ask(9.0)
    for size, pause in (5.0, 2), (0.1, 1), (0.09, 0):
        clients.append(core.ask(size))
        core.wait(pause)
    core.kill(core.servers[0])
    assert {each.request.state for each in clients} == {UNSERVED}
    server = core.join("b")
    for number in order:
        assert server.clients == [clients[number]]
        core.answer(clients[number])
    core.assert_settled()


def test_queued_jobs_are_answered_when_the_last_worker_goes_and_nothing_may_wait():
    core = Core("queue-sjf", [1], queue_timeout=0)
    clients = [core.ask() for _ in range(4)]
    core.kill(core.servers[0])
    assert [each.status for each in clients] == [502, 503, 503, 503]
    core.assert_settled()


def test_a_queued_job_whose_workers_have_left_blocks_no_other():
    core = Core("queue-fcfs", [4, 1], retries=0)
    _, narrow, wide, last = (core.ask(1.0, slots=slots) for slots in (4, 1, 4, 1))
    core.kill(core.servers[0])
    core.answer(narrow)
    assert (wide.at, last.at) == (None, core.servers[1])
    assert core.join("c", 4) is wide.at


def test_a_queued_job_wider_than_an_elastic_worker_goes_once_that_is_idle():
    core = Core("queue-fcfs", [2])
    core.servers[0].view.widest = 8
    first, wide = core.ask(1.0), core.ask(1.0, slots=8)
    assert wide.request.state is QUEUED
    core.answer(first)
    assert wide.at


def test_a_new_policy_sends_on_what_the_old_one_queued():
    core = Core("queue-fcfs", [1])
    clients = [core.ask(1.0) for _ in range(3)]
    core.set_policy("guarded-jsq")
    assert core.servers[0].clients == clients


@pytest.mark.parametrize(("alike", "first"), [(False, 1), (True, 0)])
def test_a_lost_cache_costs_more_the_more_jobs_could_have_had_the_slot(alike, first):
    core, clients = Core("queue-fcfs"), []
    long, short = core.ask(3.0), core.ask(0.01)
    for number in range(5):
        core.wait(1e-3)
        favours = (
            {"placement": Placement(favourite=long.at.view.name), "saving": 1.0} if alike or not number else {}
        )
        clients.append(core.ask(1.0, **favours))
    core.answer(short)
    assert [each for each in clients if each.at] == [clients[first]]


def test_the_learned_rate_is_the_whole_clusters():
    core = Core("fpi", [1], traffic := Traffic())
    core.router.receive(idle(1)[0], Report(dispatchers=3), 0.0)
    for _ in range(300):
        core.answer(core.ask(0.01))
        core.wait(0.1)
    assert traffic.rate == pytest.approx(30, rel=0.01)


class Faulty(JoinShortestQueue):
    """It raises in one of its methods, for a job of size 13."""

    def __init__(self, method):
        super().__init__()
        sound = getattr(self, method)
        vars(self)[method] = lambda job, *rest: {}["a bug"] if job.size == 13 else sound(job, *rest)


@pytest.mark.parametrize(("method", "status"), [("choose", 500), ("sent", 500), ("finished", 200)])
def test_an_exception_in_a_policy_is_logged_once_and_touches_no_other_request(method, status, caplog):
    core = Core(Faulty(method))
    assert core.serve([core.ask(size) for size in (1, 13, 1)]) == [200, status, 200]
    assert [type(each.exc_info[1]) for each in caplog.records] == [KeyError]
    core.assert_settled()


POLICIES = "jsq", "guarded-least-delay", "queue-boost", "queue-fcfs", "round-robin"


@examples(60)
@given(rng=generators)
def test_each_request_ends_once_whatever_happens(rng):
    core = Core(rng.choice(POLICIES), [rng.choice([1, 2]) for _ in range(3)], timeout=rng.choice([4, 600]))
    balancer, clients, gone = core.balancer, [], []

    def arrive():
        size, deadline = rng.choice([None, 0.01, 0.5, 3.0]), rng.choice([math.inf, math.inf, 1.0])
        free = sum(each.slots for each in core.router.members) > len(balancer.requests)
        method, tenant = rng.choice(["GET", "POST"]), rng.choice("ab")
        clients.append(client := core.ask(size, f"/{rng.randrange(3)}", method, tenant, deadline))
        if client.refusal:
            assert not free and client.size_is_sure
            assert ("Job-Deadline" if deadline == 1 else "--timeout") in str(client.refusal)

    for _ in range(300):
        present = list(core.upstreams.present.values())
        open_ones = [each for each in clients if each.request and each.request.state is not DONE]
        client, event = rng.choice(open_ones or [None]), rng.random()
        if event < 0.4 or not client:
            arrive()
        elif event < 0.5:
            core.wait(rng.choice([0.01, 0.3, 2]))
        elif event < 0.58:
            core.leave(client)
        elif event < 0.62 and present:
            gone.append(server := rng.choice(present))
            core.kill(server, delivered=rng.random() < 0.7)
        elif event < 0.66:
            core.join(rng.choice(gone).view.name if gone else "new", rng.choice([1, 2]))
        elif event < 0.68:
            core.set_policy(rng.choice(POLICIES))
        elif event < 0.72 and client.request.state is SENT:
            if not balancer.busy(client.request, rng.choice([0.1, 5]), core.now):
                core.answer(client, 429)
        elif event < 0.76 and client.request.state is SENT:
            balancer.responded(client.request, 200, core.now)
        elif client.at:
            core.answer(client, rng.choice([200, 200, 500]), rng.random())
        for view, server in core.upstreams.present.items():
            assert view.in_flight == len(server.clients)
        for job, request in balancer.requests.items():
            assert (job in balancer.queue.jobs) != (request.state in (SENT, STREAMING))

    core.join("last"), core.join("very last")
    core.serve(clients, 0.5)
    core.assert_settled()
    assert {each.ends for each in clients} == {1} and not any(each.view.in_flight for each in gone)
    assert max(each.runs for each in clients if each.method == "POST") == 1
