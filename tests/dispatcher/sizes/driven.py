"""An estimator, driven as the relay drives it."""

from sizewise.config.settings import DispatcherSettings
from sizewise.dispatcher.sizes.estimates import make_estimator
from sizewise.http.exchange import RequestState
from sizewise.model.job import Job

DEFAULT, LIMIT = 0.0123, 1000.0


class Sizes:
    def __init__(self, spec="auto"):
        self.estimator = make_estimator(spec, DispatcherSettings(default_size=DEFAULT, max_size=LIMIT))

    def of(self, *request, **options):
        return self.arrive(*request, **options).job.size

    def teach(self, work, *request, times=1, **options):
        """Gives the last estimate."""
        for _ in range(times):
            self.estimator.learn(exchange := self.arrive(*request, **options), work)
            self.estimator.record(exchange, work, work)
        return exchange.job.size if times else None

    def arrive(self, *request, **options):
        self.estimator.size(exchange := self.exchange(*request, **options))
        return exchange

    @staticmethod
    def exchange(target="/", body=b"", method="GET", declared=None, status=200):
        job = Job(0, declared or DEFAULT)
        return RequestState(
            job, method, target.encode(), (), 0, "", "", False, body, declared=bool(declared), status=status
        )

    def accuracy(self, kind, rng, requests=200):
        """Learns from so many more. Gives the share of their estimates that were within a factor of 2."""
        drawn = [kind(rng) for _ in range(requests)]
        return sum(0.5 <= self.teach(work, *request) / work <= 2 for *request, work in drawn) / requests

    @property
    def table(self):
        return {row["route"]: row for row in self.estimator.routes.describe()}
