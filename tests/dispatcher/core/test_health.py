"""Upstreams that fail, and backends that say that they are busy."""

from tests.dispatcher.core.driven import Core


def failures_until_ejected(core, bad):
    failures = 0
    while bad not in core.upstreams.ejected:
        client = core.ask()
        failures += client.at is bad
        core.answer(client, 500 if client.at is bad else 200)
    return failures


def test_a_worker_that_fails_fast_is_ejected_for_twice_as_long_each_time():
    core = Core("round-robin")
    good, bad = core.servers
    for failures, seconds in (5, 1), (1, 2), (1, 4):
        assert failures_until_ejected(core, bad) == failures
        core.wait(seconds - 0.01)
        assert core.router.members == [good.view]
        core.wait(0.02)
    failures_until_ejected(core, bad)
    core.kill(good)
    assert core.ask().at is bad  # It is still better than none.


def test_none_is_ejected_if_all_fail_alike():
    core = Core("round-robin")
    for _ in range(50):
        core.answer(core.ask(), 500)
    assert not core.upstreams.ejected


def test_a_busy_backend_rests_for_as_long_as_it_asks_if_another_takes_the_request():
    core = Core()
    busy = (client := core.ask()).at
    assert core.balancer.busy(client.request, 10, core.now) and client.at is not busy
    core.answer(client)
    core.wait(9)
    assert core.upstreams.ejected == {busy}
    core.wait(2)
    assert not core.upstreams.ejected and core.balancer.throttling.total == 1


def test_a_client_that_all_backends_refuse_takes_none_away_from_the_others():
    core = Core(slots=[1] * 3)
    client = core.ask()
    assert [core.balancer.busy(client.request, 10, core.now) for _ in range(3)] == [True, True, False]
    assert not core.upstreams.ejected


def test_a_backoff_that_no_other_backend_confirms_is_short():
    core = Core()
    core.balancer.busy(core.ask().request, 10, core.now)
    assert core.upstreams.ejected
    core.wait(1)
    assert not core.upstreams.ejected
