"""The worker's error boundary, with a built-in task. `tests/integration/pool` has it with an application."""

import asyncio
import time

import pytest

from sizewise.config.settings import WorkerSettings
from sizewise.http.exchange import Exchange
from sizewise.model.job import Job
from sizewise.worker.command import make_worker
from tests.worker.faulty import SIZES


class Client(Exchange):
    switch = hold = write = None

    def __init__(self, worker, size, work=None):
        super().__init__(Job(7, size, time.monotonic(), work=work or size), "GET", b"/", [], 9, "", "", False)
        self.answer = asyncio.get_running_loop().create_future()
        worker.submit(self)

    def respond(self, status, *_):
        self.answer.set_result(status)

    def fail(self, refusal):
        if not self.answer.done():
            self.answer.set_result(refusal.status)


@pytest.fixture
async def worker():
    """It has room for two jobs, so one that stays counted shuts a later one out."""
    return make_worker(WorkerSettings(task="timer", slots=1, max_jobs=2, scheduler="tests.worker.faulty:Faulty"))


async def assert_settled(worker, caplog):
    assert [type(each.exc_info[1]) for each in caplog.records] == [KeyError]
    assert not (worker.queue.jobs or worker.queue.used or worker.exchanges or worker.queue.scheduler.failed)
    assert await asyncio.gather(*(Client(worker, 0.001).answer for _ in range(2))) == [200, 200]


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("method", ["add", "plan", "rank"])
async def test_a_scheduler_that_raises_fails_only_the_job_at_fault(worker, caplog, method, first):
    clients = {size: Client(worker, size) for size in sorted([SIZES[method], 0.02], reverse=not first)}
    assert (await clients[SIZES[method]].answer, await clients[0.02].answer) == (500, 200)
    await assert_settled(worker, caplog)


async def test_a_job_that_has_finished_keeps_its_answer_if_removing_it_raises(worker, caplog):
    assert await asyncio.gather(Client(worker, SIZES["remove"]).answer, Client(worker, 0.02).answer) == [200, 200]
    await assert_settled(worker, caplog)


async def test_an_exception_while_answering_fails_only_that_job(worker, caplog):
    broken, other = Client(worker, 0.001), Client(worker, 0.001)
    broken.respond = lambda *_: {}["a bug"]
    assert (await broken.answer, await other.answer) == (500, 200)
    await assert_settled(worker, caplog)


async def test_an_exception_before_the_task_has_the_job_fails_only_that_job(worker, caplog, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(worker.task, "submit", lambda *_: {}["a bug"])
        assert await Client(worker, 0.001).answer == 500
    await assert_settled(worker, caplog)


async def test_a_job_keeps_its_id_and_only_a_waiting_one_is_shed(worker):
    running, waiting = Client(worker, 100), Client(worker, 200)
    assert [worker.shed(each) for each in (running, waiting, waiting)] == [False, True, False]
    assert (running.job.id, await waiting.answer) == (7, 503)
