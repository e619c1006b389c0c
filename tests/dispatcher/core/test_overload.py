import pytest

from sizewise.dispatcher.core.request import DEFERRED, SENT
from tests.dispatcher.core.driven import Core


def standing(**settings):
    """One slot, whose queue has stood for longer than a refusal for --timeout needs."""
    core = Core(slots=[1], **settings)
    core.ask(0.001), core.ask(0.001)
    core.wait(core.settings.timeout / 2)
    return core


def test_what_cannot_finish_in_time_is_refused_with_the_time_that_the_work_ahead_takes():
    core = standing(timeout=7)
    *admitted, last = (core.ask(2.0, "/large") for _ in range(4))
    assert all(each.at for each in admitted) and "--timeout" in str(last.refusal)
    assert (last.status, last.refusal.retry_after) == (503, 7)
    assert core.ask(0.01).at
    assert "Job-Deadline" in str(core.ask(2.0, "/large", deadline=3).refusal)


def test_a_burst_is_not_refused_for_the_timeout():
    core = Core(slots=[1], timeout=7)
    assert all(core.ask(2.0).at for _ in range(20))


def test_the_tenant_that_is_over_its_share_is_refused_first():
    core = standing(timeout=5)
    assert 45 <= sum(not core.ask(0.1).refusal for _ in range(100)) <= 50
    assert core.ask(1.0, tenant="b").at


def test_a_job_that_is_longer_than_the_timeout_may_be_a_stream():
    assert standing(timeout=5).ask(100.0).at


def test_a_job_with_nothing_ahead_is_tried_whatever_its_deadline():
    assert Core(slots=[1]).ask(2.0, deadline=1).at


@pytest.mark.parametrize(("samples", "refused"), [(1, False), (2, False), (3, True)])
def test_a_size_from_one_or_two_samples_refuses_nothing(samples, refused):
    core = Core()
    for _ in range(samples):
        core.answer(core.ask(), service=6.0)
    assert any(core.ask(deadline=10).refusal for _ in range(300)) == refused


def test_a_slow_first_request_gets_no_later_burst_refused():
    core = Core()
    core.answer(core.ask(), service=6.0)
    assert core.serve([core.ask() for _ in range(300)], 0.04) == [200] * 300


@pytest.mark.parametrize("queued", [0, 5])
@pytest.mark.parametrize(("size", "burst"), [(0.4, 20), (2.5, 2)])
def test_a_client_that_has_left_gets_no_other_refused(size, burst, queued):
    core = Core()
    for _ in range(3):
        core.answer(core.ask(), service=size)
    *others, impatient = (core.ask() for _ in range(queued + 1))
    core.wait(1.2)
    core.leave(impatient)
    core.serve(others, size)
    clients = [core.ask() for _ in range(burst)]
    assert clients[0].at and core.serve(clients, size) == [200] * burst


def after_leaving():
    """One slot is taken, and a client has left the queue after 5 s."""
    core = Core(slots=[1])
    running, impatient = core.ask(2.0), core.ask(2.0)
    core.wait(5)
    core.leave(impatient)
    return core, running


def test_while_clients_leave_the_newest_goes_first_and_other_routes_pass():
    core, running = after_leaving()
    core.answer(running)
    running, older = core.ask(2.0), core.ask(2.0)
    core.wait(1)
    newer = core.ask(2.0)
    assert older.request.state is newer.request.state is DEFERRED
    core.answer(core.ask(0.01, "/small"))
    core.answer(running)
    core.wait(0.1)
    assert (older.request.state, newer.request.state) == (DEFERRED, SENT)


def test_a_client_that_waits_for_longer_than_those_that_left_is_sent_on():
    core, _ = after_leaving()
    core.ask(2.0)
    patient = core.ask(2.0)
    core.wait(5)
    assert patient.request.state is DEFERRED
    core.wait(1)
    assert patient.request.state is SENT


def test_that_a_client_has_left_is_forgotten():
    core, _ = after_leaving()
    core.wait(20)
    assert all(core.ask(2.0).at for _ in range(5))
