import itertools
import math
from random import Random

import pytest

from sizewise.dispatcher.overload import OverloadControl
from sizewise.dispatcher.policies import make_policy
from sizewise.dispatcher.router import Router
from sizewise.dispatcher.view import BackendView
from sizewise.errors import Refusal
from sizewise.model.job import Job
from sizewise.model.traffic_profile import Traffic


class Gate:
    """One slot, on which no job ever ends."""

    def __init__(self):
        self.router, self.jobs, self.ids = Router(make_policy("jsq"), Traffic(), Random(1)), [], itertools.count()
        self.router.set_members([BackendView("a")])
        self.control = OverloadControl(self.router, self.jobs)
        self.control.floor, self.control.capacity = 0.5, 1.0

    def offer(self, size, now=0.0, tenant="a", timeout=600.0, deadline=math.inf):
        """Whether it is started, or else the refusal."""
        job = Job(next(self.ids), size, now, tenant=tenant, route=str(size))
        try:
            if started := self.control.admit(job, now, timeout, deadline):
                self.jobs.append(job)
                self.router.route(job, now)
        except Refusal as refusal:
            return refusal
        return started

    def leave(self, size, after, tenant="a"):
        self.control.patience.left(Job(0, size, -after, tenant=tenant, route=str(size)), 0.0)


def test_what_cannot_finish_in_time_is_refused_with_the_time_that_the_work_ahead_takes():
    gate = Gate()
    *admitted, refusal = (gate.offer(2.0, timeout=7) for _ in range(4))
    assert (
        admitted == [True] * 3 and (refusal.status, refusal.retry_after) == (503, 6) and "--timeout" in str(refusal)
    )
    assert gate.offer(0.01, timeout=7) is True
    assert "Job-Deadline" in str(gate.offer(2.0, deadline=3))


def test_the_tenant_that_is_over_its_share_is_refused_first():
    gate = Gate()
    outcomes = [gate.offer(0.1, timeout=5) for _ in range(100)]
    assert 45 <= outcomes.count(True) <= 50
    assert gate.offer(1.0, tenant="b", timeout=5) is True


def test_a_job_that_is_longer_than_the_timeout_may_be_a_stream():
    assert Gate().offer(100.0, timeout=5) is True


def test_a_size_that_always_misses_its_deadline_is_tried_again_now_and_then():
    gate = Gate()
    assert [gate.offer(2.0, now, deadline=1) is True for now in (0, 5, 11)] == [False, False, True]


def test_a_learned_deadline_holds_jobs_back_and_refuses_only_under_lasting_overload():
    gate = Gate()
    gate.leave(2.0, after=5)
    assert [gate.offer(2.0) for _ in range(3)] == [True, False, False]
    assert "its clients" in str(gate.offer(2.0))


@pytest.mark.parametrize(("tenants", "after", "believed"), [("b", 5, False), ("bcd", 5, True), ("a", 0.2, False)])
def test_one_tenants_impatience_says_nothing_of_another(tenants, after, believed):
    gate = Gate()
    for tenant in tenants:
        gate.leave(2.0, after, tenant)
    assert (gate.offer(2.0), gate.offer(2.0)) == (True, not believed)


def test_a_client_that_waits_on_disproves_the_learned_deadline():
    gate = Gate()
    gate.leave(2.0, after=5)
    gate.offer(2.0)
    job = Job(9, 2.0, 0.0, tenant="a", route="2.0")
    assert [gate.control.may_start(job, now) for now in (4, 5.6)] == [False, True]
    assert gate.control.patience.of(job, 5.6) == math.inf
