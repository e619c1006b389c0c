import pytest

from sizewise.dispatcher.policies import make_policy
from sizewise.errors import PeerError, Refusal
from sizewise.model.job import Job, Placement
from sizewise.model.traffic_profile import Traffic
from sizewise.wire.messages import Empty, Heartbeat, Report
from tests.dispatcher.views import idle, router_over, worker


@pytest.mark.parametrize("spec", ["jsq", "queue-boost"])
@pytest.mark.parametrize(("slots", "status", "detail"), [([], 503, "no worker"), ([1, 2], 400, "more than 2")])
def test_a_job_that_no_worker_can_take_is_refused(spec, slots, status, detail):
    router = router_over([worker(slots=each) for each in slots], spec)
    with pytest.raises(Refusal, match=detail) as refused:
        router.route(Job(0, 1.0, slots=3), 0.0)
    assert refused.value.status == status


def test_a_worker_to_avoid_is_the_last_resort():
    free, busy = workers = [worker(), worker(9)]
    router = router_over(workers, "lwl")
    assert router.route(Job(0, 1.0), 0.0, avoid=[free]) is busy
    assert router.route(Job(1, 1.0), 0.0, avoid=workers) is free


def test_a_worker_that_has_left_changes_no_counter():
    router = router_over(idle(2), "guarded-random")
    gone = router.route(job := Job(0, 1.0), 0.0)
    router.set_members([each for each in router.members if each is not gone])
    router.release(job, gone, 9.0, 0.0)
    router.receive(gone, Empty(gone.digest), 0.0)
    assert not any(router.policy.excess.values())
    assert (gone.in_flight, router.resets_accepted) == (0, 0)


def test_held_jobs_wait_for_a_worker_to_return_and_keep_their_order():
    router = router_over(idle(1), "queue-sjf")
    for job in (Job(0, 2.0), Job(1, 1.0)):
        router.route(job, 0.0)
    router.set_members([])
    assert list(router.unhold(0.0)) == []
    router.set_members(idle(2))
    assert [job.id for job, _ in router.unhold(0.0)] == [1, 0]


def test_a_held_job_whose_workers_have_left_blocks_no_other():
    narrow, wide = worker(), worker(slots=4)
    router = router_over([narrow, wide], "queue-fcfs")
    router.route(first := Job(0, 1.0, 0.0, slots=4), 0.0)
    router.route(second := Job(1, 1.0, 1.0), 1.0)
    router.set_members([narrow])
    assert list(router.unhold(1.0)) == [(second, narrow)]
    router.set_members([narrow, wide])
    assert list(router.unhold(1.0)) == [(first, wide)]


def test_a_held_job_wider_than_an_elastic_worker_goes_once_that_is_idle():
    router = router_over([worker(slots=2, widest=8)], "queue-fcfs")
    router.route(job := Job(0, 1.0, slots=8), 0.0)
    assert list(router.unhold(0.0)) == [(job, router.members[0])]


def test_a_new_policy_sends_on_what_the_old_one_held():
    router = router_over(idle(1), "queue-fcfs")
    for number in range(3):
        router.route(Job(number, 1.0), 0.0)
    router.set_policy(make_policy("guarded-jsq"))
    assert [job.id for job, _ in router.unhold(0.0)] == [0, 1, 2]


def test_the_learned_rate_is_the_whole_clusters():
    router = router_over(idle(1), "fpi", traffic := Traffic())
    router.receive(router.members[0], Report(dispatchers=3), 0.0)
    for number in range(300):
        router.release(job := Job(number, 0.01), router.route(job, number / 10), 0.01, number / 10)
    assert traffic.rate == pytest.approx(30, rel=0.01)


def test_a_message_that_no_worker_sends_is_the_peers_error():
    router = router_over(idle(1), "jsq")
    with pytest.raises(PeerError, match="unexpected Heartbeat"):
        router.receive(router.members[0], Heartbeat(), 0.0)


@pytest.mark.parametrize(("alike", "first"), [(False, 2), (True, 1)])
def test_a_lost_cache_costs_more_the_more_jobs_could_have_had_the_slot(alike, first):
    workers = idle(2)
    workers[1].name = "other"
    router = router_over(workers, "queue-fcfs")
    router.route(Job(0, 3.0), 0.0)
    [(_, favourite)] = router.unhold(0.0)
    for number in range(1, 6):
        job = Job(number, 1.0)
        if alike or number == 1:
            job.placement, job.saving = Placement(favourite=favourite.name), 1.0
        router.route(job, number * 1e-3)
    assert [job.id for job, _ in router.unhold(0.01)] == [first]
