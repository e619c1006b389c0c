"""An idle server refuses nobody, whatever it has seen before."""

import asyncio

import pytest

from tests.deploy.launched import Up
from tests.integration.mirrors import APPS
from tests.integration.peers import holding, refusal, settled

FAULTY = """
from sizewise.dispatcher.policies import Policy

class Faulty(Policy):
    def choose(self, job, workers, now, rng):
        return {}["a bug"] if job.size == 13 else workers[0]
"""


async def test_neither_a_client_that_left_nor_a_slow_first_request_gets_a_burst_refused(job, send):
    with Up("--port=0", "--admin=0", "--wsgi=mirror:wsgi", "--slots=2", "--timeout=20s", cwd=APPS) as up:
        first = send(up.wait_ready(), path="/burn?seconds=0.5")
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(job(up, path="/sleep?seconds=2"), 1.2)
        assert (await first).status == 200
        await holding(up, 0)
        burst = ["/sleep?seconds=0.4"] * 20 + ["/burn?seconds=0.002"] * 200
        assert {each.status for each in await asyncio.gather(*(job(up, path=path) for path in burst))} == {200}


async def test_a_policy_that_raises_gives_that_request_a_500(start, job, tmp_path):
    (tmp_path / "bugs.py").write_text(FAULTY)
    dispatcher = start.dispatcher([start.worker("--task=timer")], "--policy=bugs:Faulty", cwd=tmp_path)
    assert "internal error" in refusal(await job(dispatcher, "13s"), 500)
    assert (await job(dispatcher, "1ms")).status == 200 and dispatcher.log.count("KeyError: 'a bug'") == 1
    await settled(dispatcher)
