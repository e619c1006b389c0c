"""SIGTERM: take no new jobs, finish those in hand, and exit 0."""

import asyncio
import signal
import urllib.error

import pytest

from tests.integration.mirrors import AS_COMMAND, gates
from tests.integration.peers import (
    all_up,
    ask,
    connect,
    exit_status,
    holding,
    read_response,
    refusal,
    settled,
    states,
    steady_load,
)
from tests.integration.processes import free_port, until

REQUEST = b"GET / HTTP/1.1\r\nHost: a\r\n\r\n"


async def terminate(process):
    """Returns once /readyz has failed."""
    process.signal(signal.SIGTERM)
    await until(lambda: not process.status()["ready"])
    with pytest.raises(urllib.error.HTTPError, match="503"):
        process.get("/readyz")
    assert process.get("/healthz") == "ok\n"


async def test_each_side_finishes_its_jobs_and_takes_no_more(start, job, tmp_path):
    worker = start.worker("--command", AS_COMMAND)
    dispatcher, [gate] = start.dispatcher([worker], "--queue-timeout=0"), gates(tmp_path, 1)
    accepted = asyncio.create_task(job(dispatcher, method="POST", path=gate.linger))
    await gate.process()

    await terminate(worker)
    await until(lambda: states(dispatcher) == {worker.address: "draining"})
    with connect(dispatcher.address) as kept_alive:
        kept_alive.sendall(REQUEST)
        assert "no worker" in refusal(read_response(kept_alive), 503)
        dispatcher.signal(signal.SIGTERM)
        await until(lambda: ask(dispatcher.admin, REQUEST.replace(b"/", b"/readyz", 1)).data == b"draining\n")
        kept_alive.sendall(REQUEST)
        assert "no worker" in refusal(response := read_response(kept_alive), 503)
        assert response.will_close
    for process in (worker, dispatcher):
        with pytest.raises(ConnectionRefusedError):
            connect(process.address)

    gate.open()
    assert (await accepted).status == 200
    assert (await exit_status(worker), await exit_status(dispatcher)) == (0, 0)


async def test_jobs_that_outlast_the_grace_move_on_or_get_503(start, job):
    workers = start.workers(2, "--task", "timer", "--grace", "100ms")
    dispatcher = start.dispatcher(workers, "--grace", "100ms")
    endless = asyncio.create_task(job(dispatcher, "1h"))
    await until(lambda: any(worker.status()["jobs"] for worker in workers))
    idle, busy = sorted(workers, key=lambda worker: worker.status()["jobs"])
    busy.signal(signal.SIGTERM)
    assert await exit_status(busy) == 0
    await holding(idle, 1)

    dispatcher.signal(signal.SIGTERM)
    assert "stopped before" in refusal(await endless, 503)
    assert await exit_status(dispatcher) == 0
    assert all("stopping with 1 jobs unfinished" in process.log for process in (busy, dispatcher))
    await holding(idle, 0)


async def test_a_second_sigterm_cuts_the_grace_short(start, job):
    worker = start.worker("--task", "timer", "--http", 0, "--grace", "1h")
    endless = asyncio.create_task(job(worker, "1h"))
    await holding(worker, 1)
    await terminate(worker)
    worker.signal(signal.SIGTERM)
    assert "stopped before" in refusal(await endless, 503)
    assert await exit_status(worker) == 0


async def test_a_rolling_restart_under_load_fails_no_request_and_repeats_none(start, job):
    workers = [
        each.wait_ready() for each in [start.spawn("worker", "--task=timer", listen=free_port()) for _ in "ab"]
    ]
    dispatcher = start.dispatcher(workers, "--retries", 0)
    async with steady_load(job, dispatcher) as responses:
        for old in workers:
            await until(lambda: old.status()["completed"] > 10)  # noqa: B023
            old.signal(signal.SIGTERM)
            assert await exit_status(old) == 0
            new = await asyncio.to_thread(start.worker, "--task=timer", listen=old.address)
            await all_up(dispatcher)
        await until(lambda: new.status()["completed"] > 10)
    assert {response.status for response in responses} == {200}
    assert (dispatcher.status()["requests"]["ok"], dispatcher.status()["retries"]) == (len(responses), 0)
    await settled(dispatcher)
