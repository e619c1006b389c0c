import pytest

from sizewise.dispatcher.core.request import UNSERVED
from tests.dispatcher.core.driven import Core


def lose(core, client):
    """Kill each worker that gets the request, and start another. Returns how many have had it."""
    attempts = 0
    while client.at:
        core.join(f"{client.job.id}/{(attempts := attempts + 1)}")
        core.kill(client.at)
    return attempts


@pytest.mark.parametrize(
    ("method", "headers", "delivered", "retried"),
    [
        ("GET", [], True, True),
        ("PUT", [], True, True),
        ("POST", [], True, False),
        ("PATCH", [], True, False),
        ("POST", [(b"Idempotency-Key", b"1")], True, True),
        ("POST", [], False, True),
    ],
)
def test_only_what_is_safe_to_repeat_is_retried(method, headers, delivered, retried):
    core = Core()
    core.kill((client := core.ask(method=method, headers=headers)).at, delivered)
    assert client.at if retried else "may have run" in str(client.refusal)


def test_a_response_that_has_begun_is_not_retried():
    core = Core()
    core.balancer.responded((client := core.ask()).request, 200, 0.0)
    core.kill(client.at)
    assert "had begun" in str(client.refusal)


def test_retries_have_a_limit_and_a_budget():
    core = Core(slots=[1] * 4, retries=2, retry_budget=0.01, max_jobs=3)  # The savings start at --max-jobs.
    for obstacle, attempts in ("(--retries)", 3), ("(--retry-budget)", 2), ("(--retry-budget)", 1):
        assert lose(core, client := core.ask()) == attempts
        assert client.status == 502 and obstacle in str(client.refusal)
    core.assert_settled()


@pytest.mark.parametrize("second_comes", [True, False])
def test_a_job_that_has_lost_two_workers_gets_the_last_only_once_a_second_is_up(second_comes):
    core = Core(slots=[1] * 3, retries=10)
    client = core.ask()
    core.kill(client.at), core.kill(client.at)
    assert client.request.state is UNSERVED and core.ask().at
    if second_comes:
        core.join("d")
    core.wait(60)
    assert client.at if second_comes else "not sent to the last one" in str(client.refusal)


def test_a_job_is_not_blamed_for_workers_at_which_it_only_waited():
    core = Core(slots=[1] * 4, retries=1)
    client = core.ask()
    while client.at:
        client.at.blameless = True
        core.kill(client.at)
    assert not core.upstreams.present and core.join("e") is client.at


def test_an_upstream_that_has_lost_the_request_is_its_last_resort():
    core = Core("lwl")
    busy, client = core.ask(9.0).at, core.ask(1.0)
    core.balancer.lost(client.request, "a connection was reset", True, 0.0)
    assert client.at is busy
