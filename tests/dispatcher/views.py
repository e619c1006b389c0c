"""Workers as a policy sees them, set up by hand."""

from random import Random

from sizewise.dispatcher.policies import make_policy
from sizewise.dispatcher.router import Router
from sizewise.dispatcher.view import ReportedView
from sizewise.model.traffic_profile import Traffic
from sizewise.wire.messages import Report


def worker(*remaining, speed=1.0, slots=1, value=None, widest=None):
    """One that holds jobs with these sizes left."""
    view = ReportedView("worker", speed, slots, widest)
    jobs = len(remaining)
    view.update(Report(0, jobs, jobs, jobs if value is None else value, waiting=list(remaining)), 0.0)
    return view


def idle(count):
    return [worker() for _ in range(count)]


class Routing(Router):
    def route(self, job, now, avoid=()):
        """As the balancer does for a job that need not wait."""
        able = self.able(job)
        if self.learns:
            self.observe(job, now)
        return self.assign(job, [each for each in able if each not in avoid] or able, now)


def router_over(workers, spec, traffic=None, rng=None):
    traffic = traffic or Traffic()
    router = Routing(make_policy(spec, traffic), traffic, rng or Random(1))
    router.set_members(workers)
    return router
