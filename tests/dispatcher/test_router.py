import pytest

from sizewise.errors import PeerError
from sizewise.model.job import Job
from sizewise.wire.messages import Empty, Heartbeat
from tests.dispatcher.views import idle, router_over


def test_a_worker_that_has_left_changes_no_counter():
    router = router_over(idle(2), "guarded-random")
    gone = router.route(job := Job(0, 1.0), 0.0)
    router.set_members([each for each in router.members if each is not gone])
    router.release(job, gone, 9.0, 0.0)
    router.receive(gone, Empty(gone.digest), 0.0)
    assert not any(router.policy.excess.values())
    assert (gone.in_flight, router.resets_accepted) == (0, 0)


def test_a_message_that_no_worker_sends_is_the_peers_error():
    router = router_over(idle(1), "jsq")
    with pytest.raises(PeerError, match="unexpected Heartbeat"):
        router.receive(router.members[0], Heartbeat(), 0.0)
