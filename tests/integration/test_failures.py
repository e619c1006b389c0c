"""Workers and dispatchers that die, freeze, are cut off or fail."""

import asyncio
import io
import signal
from contextlib import AsyncExitStack

import aiohttp
import pytest

from sizewise.wire.messages import Reply
from tests.integration.peers import (
    Cable,
    StandIn,
    all_up,
    dispatcher_for,
    holding,
    refusal,
    settled,
    states,
)
from tests.integration.processes import free_port, until

TIMERS = "--task", "timer"
PATIENT = "--heartbeat-timeout", "1h"


@pytest.fixture(scope="module")
def pair(shared):
    return shared.workers(2, *TIMERS)


async def test_processes_start_in_any_order_and_a_killed_workers_jobs_go_to_another(start, job, pair):
    port, survivor = free_port(), pair[0]
    dispatcher = start.dispatcher([port, survivor], "--policy", "guarded-lwl")
    victim = start.worker(*TIMERS, "--speed", 1e-6, listen=port)
    await all_up(dispatcher)
    sent = [asyncio.create_task(job(dispatcher, "1ms", method="POST")) for _ in range(20)]
    await until(lambda: sum(each.done() for each in sent) + victim.status()["jobs"] == 20)
    stranded = victim.status()["jobs"]
    victim.signal(signal.SIGKILL)
    responses = await asyncio.gather(*sent)
    assert {(each.status, each.headers["Job-Worker"]) for each in responses} == {(200, survivor.address)}
    assert dispatcher.status()["retries"] == stranded > 0
    await settled(dispatcher)

    # Both ends of the new link start their hash afresh, so each job is followed by a reset that is accepted.
    start.worker(*TIMERS, listen=port)
    await all_up(dispatcher)
    served = set()
    while len(served) < 2:
        resets = dispatcher.status()["counters"]["resets_accepted"]
        served.add((await job(dispatcher, "1ms")).headers["Job-Worker"])
        await until(lambda: dispatcher.status()["counters"]["resets_accepted"] > resets)  # noqa: B023


async def test_a_frozen_worker_is_found_by_default_and_rejoins_the_iqueue_when_it_thaws(start, job, pair):
    dispatcher = start.dispatcher(pair, "--policy", "jiq")
    await until(lambda: dispatcher.status()["counters"]["iqueue_length"] == 2)
    frozen, other = pair
    frozen.signal(signal.SIGSTOP)
    try:
        responses = await asyncio.gather(job(dispatcher, "100ms"), job(dispatcher, "100ms"))
        assert [response.headers["Job-Worker"] for response in responses] == [other.address] * 2
        assert f"worker {frozen.address}: silent for 1.5 s" in dispatcher.log
        assert states(dispatcher)[frozen.address] == "down"
    finally:
        frozen.signal(signal.SIGCONT)
    await all_up(dispatcher)
    await until(lambda: dispatcher.status()["counters"]["iqueue_length"] == 2)
    await settled(dispatcher)


async def test_both_ends_notice_a_link_that_is_cut_with_no_reset(start, job, pair):
    async with Cable(pair[0]) as cable:
        flags = "--heartbeat-timeout", "500ms", "--policy", "round-robin"
        dispatcher = await dispatcher_for(start, [cable, pair[1]], *flags)
        await all_up(dispatcher)
        while (await job(dispatcher, "0")).headers["Job-Worker"] == cable.address:
            pass
        endless = asyncio.create_task(job(dispatcher, "1h"))
        await holding(pair[0], 1)
        cable.cut = True
        await holding(pair[1], 1)
        await until(lambda: f"worker {cable.address}: silent for 0.5 s" in dispatcher.log)
        await holding(pair[0], 0)
        await until(lambda: "closed with 1 jobs: silent for 1.5 s" in pair[0].log)

        cable.cut = False
        await all_up(dispatcher)
        endless.cancel()
        await settled(dispatcher)


async def test_a_worker_that_burns_cpu_is_never_taken_for_dead(start, job):
    worker = start.worker("--task", "cpu", "--slots", 2)
    dispatcher = start.dispatcher([worker], "--heartbeat-timeout", "500ms")
    responses = await asyncio.gather(job(dispatcher, "1s"), job(dispatcher, "1s"))
    assert [response.status for response in responses] == [200, 200]
    assert dispatcher.log.count("connected") == 1


async def test_a_worker_drops_a_lost_dispatchers_jobs_and_serves_the_others(start, job, pair):
    worker = pair[0]
    lost, other = (
        each.wait_ready() for each in [start.spawn("dispatcher", "--worker", worker.address) for _ in "ab"]
    )
    # These are declared smaller, so under srpt the other dispatcher's job can run only once they are gone.
    doomed = [asyncio.create_task(job(lost, "30m")) for _ in range(3)]
    await holding(worker, 3)
    waiting = asyncio.create_task(job(other, "1h", headers={"Job-Work": "1ms"}))
    await holding(worker, 4)
    lost.signal(signal.SIGKILL)
    assert (await waiting).status == 200
    assert all(
        isinstance(each, aiohttp.ClientError) for each in await asyncio.gather(*doomed, return_exceptions=True)
    )
    assert (worker.status()["jobs"], worker.status()["dispatchers"]) == (0, 1)
    assert other.log.count("connected") == 1


async def test_a_job_that_kills_workers_does_not_get_the_last(start, job):
    workers = start.workers(3, "--command", "sh -c 'test $REQUEST_URI != /poison || { kill -9 $PPID; sleep 9; }'")
    dispatcher = start.dispatcher(workers, "--retries", 10, "--heartbeat-timeout", "500ms")
    assert "not sent to the last one" in refusal(await job(dispatcher, path="/poison"), 502)
    assert sorted(states(dispatcher).values()) == ["down", "down", "up"]
    assert (await job(dispatcher)).status == 200
    await settled(dispatcher)


async def test_a_job_is_not_blamed_for_workers_at_which_it_only_waited(start, job):
    program = "sh -c 'test $REQUEST_URI != /long || sleep 60'"
    flags = "--command", program, "--scheduler", "fcfs", "--size-is", "wall", "--slots", 1
    workers = start.workers(4, *flags)
    others = {worker: start.dispatcher([worker], *PATIENT) for worker in workers}
    long = [asyncio.create_task(job(other, method="POST", path="/long")) for other in others.values()]
    await until(lambda: all(worker.status()["jobs"] for worker in workers))
    dispatcher = start.dispatcher(workers, *PATIENT, "--retries", 1)
    sent = asyncio.create_task(job(dispatcher))
    while workers:
        [holder] = await until(lambda: [each for each in workers if each.status()["jobs"] == 2])
        holder.signal(signal.SIGKILL)
        workers.remove(holder)
        await until(lambda: states(dispatcher)[holder.address] == "down")  # noqa: B023
        assert dispatcher.status()["jobs"] == 1
    start.worker(*flags, listen=holder.address)
    assert (await sent).status == 200
    assert [answer.status for answer in await asyncio.gather(*long)] == [502] * 4
    await settled(dispatcher)


@pytest.fixture
async def stand_ins(start):
    """`await stand_ins(count, on_job, *flags)` gives a dispatcher and its workers."""
    async with AsyncExitStack() as stack:

        async def build(count, on_job, *flags):
            workers = [await stack.enter_async_context(StandIn(on_job)) for _ in range(count)]
            return await dispatcher_for(start, workers, *PATIENT, *flags), workers

        yield build


async def test_only_what_is_safe_to_repeat_is_retried(stand_ins, job):
    seen = []

    def lose_each_once(worker, submit):
        if submit.id in seen:
            worker.answer(submit)
        elif submit.target == b"/begun":
            worker.send(Reply(submit.id, 200, b"OK", (), b"the start", False))
            worker.link.close()
        else:
            worker.hang_up()
        seen.append(submit.id)

    dispatcher, _ = await stand_ins(2, lose_each_once)
    for options in (
        {"method": "GET"},
        {"method": "PUT", "data": b"body"},
        {"method": "POST", "headers": {"Idempotency-Key": "1"}},
        {"method": "POST", "data": io.BytesIO(bytes(2**25))},  # Lost before it is all sent.
    ):
        await all_up(dispatcher)
        assert (await job(dispatcher, **options)).status == 200
    for method in ("POST", "PATCH"):
        await all_up(dispatcher)
        assert "may have run" in refusal(await job(dispatcher, method=method), 502)
    await all_up(dispatcher)
    with pytest.raises(aiohttp.ClientError):
        await job(dispatcher, path="/begun")
    assert [seen.count(each) for each in sorted(set(seen))] == [2, 2, 2, 2, 1, 1, 1]
    assert dispatcher.status()["requests"]["worker_lost"] == 3
    await settled(dispatcher)
