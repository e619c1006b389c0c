"""Admission and the balancer, driven by hand: the test is the clock, the clients and the upstreams."""

import itertools
import math
from random import Random

from sizewise.config.settings import DispatcherSettings
from sizewise.dispatcher.admission import Admission
from sizewise.dispatcher.core.balancer import Balancer
from sizewise.dispatcher.core.request import DONE, Upstream
from sizewise.dispatcher.policies import make_policy
from sizewise.dispatcher.router import Router
from sizewise.dispatcher.sizes.estimates import make_estimator
from sizewise.dispatcher.view import BackendView
from sizewise.errors import Refusal, internal_error
from sizewise.http.exchange import Exchange
from sizewise.model.job import Job
from sizewise.model.traffic_profile import Traffic


class Client(Exchange):
    switch = hold = respond = write = None
    refusal = request = None
    runs = ends = 0

    def fail(self, refusal):
        assert not self.refusal
        self.refusal, self.status = refusal, refusal.status

    @property
    def at(self):
        return self.request and self.request.upstream


class Server(Upstream):
    task = "wsgi"

    def __init__(self, name, slots=1):
        self.view, self.clients, self.blameless = BackendView(name, slots), [], False

    def start(self, request):
        self.clients.append(request.exchange)

    def abandon(self, request):
        pass

    def released(self, request, now):
        self.clients.remove(request.exchange)

    def is_blameless(self, request):
        return self.blameless


class Core:
    def __init__(self, policy="jsq", slots=(1, 1), traffic=None, **settings):
        self.settings, traffic = DispatcherSettings(**settings), traffic or Traffic()
        policy = make_policy(policy, traffic) if isinstance(policy, str) else policy
        self.router = Router(policy, traffic, Random(1), internal_error)
        self.now, self._wake_at, self._ids = 0.0, math.inf, itertools.count()
        self.balancer = Balancer(self.router, self.settings, lambda when: setattr(self, "_wake_at", when))
        self.admission = Admission(self.balancer, make_estimator("auto", self.settings), self.settings)
        self.balancer.ended = lambda request, leave=self.balancer.ended: (self._count_end(request), leave(request))
        self.upstreams = self.balancer.upstreams
        self.servers = [self.join(chr(ord("a") + number), each) for number, each in enumerate(slots)]

    def _count_end(self, request):
        request.exchange.ends += 1

    def wait(self, seconds):
        until = self.now + seconds
        while self._wake_at <= until:
            self.now, self._wake_at = self._wake_at, math.inf
            self.balancer.timers.run(self.now)
        self.now = until

    def ask(self, size=None, target="/", method="GET", tenant="a", deadline=math.inf, headers=(), **fields):
        job = Job(next(self._ids), size or self.settings.default_size, self.now, **fields)
        client = Client(job, method, target.encode(), headers, 0, "", "", False)
        client.declared, client.client_deadline, job.tenant = bool(size), deadline, tenant
        try:
            self.admission.submit(client, self.now)
        except Refusal as refusal:
            client.fail(refusal)
            client.ends += 1
        client.request = self.balancer.requests.get(job)
        return client

    def answer(self, client, status=200, service=None):
        client.runs, client.status, client.service = client.runs + 1, status, service or client.job.size
        self.balancer.responded(client.request, status, self.now)
        self.admission.complete(client.request, self.now)

    def leave(self, client):
        self.balancer.cancel(client.request, self.now, client_left=True)

    def join(self, name, slots=1):
        self.upstreams.join([server := Server(name, slots)], self.now)
        return server

    def kill(self, server, delivered=True):
        self.upstreams.leave([server], self.now)
        for client in list(server.clients):
            client.runs += delivered and not server.blameless
            self.balancer.lost(client.request, "it was killed", delivered, self.now)

    def set_policy(self, spec):
        self.router.set_policy(make_policy(spec))
        self.upstreams.update(self.now, new_policy=True)

    def serve(self, clients, service=None):
        """Answer them in the order in which they are sent, one after another."""
        while waiting := [each for each in clients if each.request and each.request.state is not DONE]:
            self.wait(service or 0.01)
            if sent := next((each for each in waiting if each.at), None):
                self.answer(sent, service=service)
        return [each.status for each in clients]

    def assert_settled(self):
        balancer = self.balancer
        assert not (balancer.requests or balancer.queue.jobs or self.admission.limits.bytes)
        assert not any(each.in_flight or each.jobs for each in self.upstreams.present)
