from random import Random

import pytest
from pytest import approx

from sizewise.model.job import Job
from sizewise.wire.codec import Decoder, encode
from sizewise.wire.messages import Empty, Join, Probe, QueueLength, Report, Subscribe, fold
from sizewise.worker.reporter import Peer, Reporter, report_gap
from sizewise.worker.runqueue import RunQueue
from sizewise.worker.schedulers import make_scheduler

JIQ = Subscribe(idle_threshold=1)


class Worker:
    def __init__(self, *wants, scheduler="srpt", slots=1, speed=1.0):
        self.queue = RunQueue(make_scheduler(scheduler), speed, slots)
        self.reporter = Reporter(self.queue, Random(1))
        self._sent = []
        self.peers = [Peer(lambda message, i=i: self._sent.append((i, message))) for i in range(len(wants))]
        for peer, each in zip(self.peers, wants, strict=True):
            self.reporter.subscribe(peer, each)

    def receive(self, *sizes, peer=0, **fields):
        for size in sizes:
            job = Job(self.peers[peer].received, size, work=size, **fields)
            self.peers[peer].count(job.id, size, self.queue.clock)
            self.queue.add(job, self.queue.clock)

    def finish(self):
        self.reporter.departed(self.queue.step())

    def said(self):
        """Since last asked: each message with the index of its dispatcher."""
        sent, self._sent = self._sent, []
        return sent

    def report(self):
        return self.reporter.report(self.peers[0])


def test_a_reset_goes_to_each_dispatcher_that_wants_one_with_its_own_hash():
    worker = Worker(Subscribe(resets=True), Subscribe(resets=True), Subscribe())
    worker.receive(1, 1, peer=1)
    worker.finish()
    assert worker.said() == []
    worker.finish()
    assert worker.said() == [(0, Empty(0)), (1, Empty(fold(fold(0, 0), 1)))]


def test_an_idle_worker_joins_one_queue_at_random():
    worker = Worker(JIQ, JIQ, Subscribe())
    assert worker.said() == [(0, Join())]
    joined = []
    for _ in range(1000):
        worker.receive(1)
        worker.finish()
        [(peer, _)] = worker.said()
        joined.append(peer)
    assert set(joined) == {0, 1}
    assert abs(sum(joined) - 500) < 5 * 15.9  # Five standard deviations of Binomial(1000, ½).


def test_threshold_two_also_joins_with_one_job_left():
    worker = Worker(Subscribe(idle_threshold=2))
    assert len(worker.said()) == 2
    worker.receive(1, 1, 1)
    joins = []
    for _ in range(3):
        worker.finish()
        joins.append(len(worker.said()))
    assert joins == [0, 1, 1]


def test_each_free_slot_is_an_entry():
    worker = Worker(JIQ, slots=4)
    assert len(worker.said()) == 4
    worker.receive(1, slots=3)
    worker.receive(5, slots=2)
    worker.finish()
    assert len(worker.said()) == 2


def probing():
    worker = Worker(*[Subscribe(idle_threshold=1, idle_choices=2)] * 3)
    worker.receive(1)
    worker.said()
    worker.finish()
    (first, probe), (second, same) = worker.said()
    assert isinstance(probe, Probe) and probe == same and first != second
    return worker, first, second, probe.probe


def test_it_joins_the_shorter_queue_once_both_have_answered():
    worker, first, second, probe = probing()
    worker.reporter.answered(worker.peers[3 - first - second], QueueLength(probe, 0))
    worker.reporter.answered(worker.peers[first], QueueLength(probe + 1, 0))
    worker.reporter.answered(worker.peers[first], QueueLength(probe, 5))
    assert worker.said() == []
    for _ in range(2):
        worker.reporter.answered(worker.peers[second], QueueLength(probe, 4))
    assert worker.said() == [(second, Join())]


def test_it_asks_again_if_a_dispatcher_dies_before_answering():
    worker, first, second, probe = probing()
    worker.reporter.drop(worker.peers[first])
    asked = worker.said()
    assert {peer for peer, _ in asked} == {0, 1, 2} - {first}
    worker.reporter.answered(worker.peers[second], QueueLength(probe, 0))
    assert worker.said() == []


def test_it_joins_another_queue_only_if_its_own_dispatcher_dies():
    worker = Worker(JIQ, JIQ, JIQ)
    assert worker.said() == [(0, Join())]
    worker.reporter.drop(worker.peers[2])
    assert worker.said() == []
    worker.reporter.drop(worker.peers[0])
    assert worker.said() == [(1, Join())]


def test_a_report_covers_every_dispatchers_jobs():
    worker = Worker(Subscribe(), Subscribe(), speed=0.5)
    worker.receive(5, value=3.0)
    worker.receive(2, 7, peer=1)
    worker.queue.advance(1.0)
    assert worker.report() == Report(1, 3, 3, 5.0, running=[1.5], pace=0.5, waiting=[5, 7], dispatchers=2)


def test_shared_jobs_are_reported_at_their_shared_pace():
    worker = Worker(Subscribe(), scheduler="ps")
    worker.receive(2, 4)
    worker.queue.advance(1.0)
    assert (worker.report().running, worker.report().pace) == ([1.5, 3.5], 0.5)


def test_a_long_queue_makes_a_short_report():
    worker = Worker(Subscribe())
    worker.receive(*[2.0] * 5000)
    assert (worker.report().jobs, worker.report().waiting) == (5000, approx([2] * 32))


def test_the_largest_values_still_make_a_valid_report():
    worker = Worker(Subscribe())
    worker.receive(1.0, 1.0, value=1e18)
    assert list(Decoder().feed(encode(worker.report()))) == [worker.report()]


NEWS = Subscribe(reports=True, resets=True, first_resets=True, only_news=True)


def told(worker):
    """The dispatchers that have news, which they get."""
    return [
        n
        for n, peer in enumerate(worker.peers)
        if peer in worker.reporter.with_news() and worker.reporter.report(peer)
    ]


def test_a_second_reset_in_a_row_is_left_out_only_for_those_that_ask():
    worker = Worker(*[Subscribe(resets=True, first_resets=True)] * 2, Subscribe(resets=True))
    for peer in (0, 1):
        worker.receive(1, peer=peer)
        worker.finish()
        assert [to for to, _ in worker.said()] == [peer, 2]


def test_what_a_dispatcher_can_work_out_is_no_news():
    worker = Worker(NEWS, NEWS, Subscribe(reports=True))
    assert told(worker) == [0, 1, 2]
    for punctual in [False] * 8 + [True] * 3:
        worker.receive(1.0)
        assert told(worker) == [1, 2]
        worker.finish()
        reset = worker.reporter.report(worker.peers[0]).reset
        assert reset == worker.peers[0].digest and told(worker) == ([2] if punctual else [1, 2])
    assert worker.said() == []


def test_a_job_that_ends_early_is_news():
    worker = Worker(NEWS, NEWS)
    for _ in range(10):
        worker.receive(1.0)
        worker.finish()
    worker.queue.add(Job(99, 5.0, work=1.0), worker.queue.clock)
    told(worker)
    worker.finish()
    assert told(worker) == [0, 1]


def test_reports_become_rarer_only_on_full_cores_and_most_where_a_worker_does_little_work():
    assert [report_gap(0.002, 0.1, use) for use in (0, 0.5, 0.85)] == [0.002] * 3
    assert 0.002 < report_gap(0.002, 0.1, 0.89) < report_gap(0.002, 0.1, 0.99) == pytest.approx(0.4)
    assert report_gap(0.002, 4, 1) == pytest.approx(0.01)
    assert (report_gap(0.002, 1e-9, 1), report_gap(0.002, 64, 1), report_gap(5, 1, 1)) == (1, 0.002, 5)
