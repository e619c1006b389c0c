"""`worker --wsgi`: preemption, and what goes wrong. Requests sleep at their gates, so sizes are by the clock."""

import asyncio
import json
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from tests.integration.mirrors import APPS, family, gates, gone, pid_of, stalled, stopped
from tests.integration.processes import until


def serve(start, *flags, processes=2):
    fixed = "--wsgi=mirror:wsgi", "--http=0", "--size-is=wall", f"--processes={processes}"
    worker = start.worker(*fixed, *flags, cwd=APPS)
    while worker.status()["pool"]["processes"] < 2:
        assert worker.popen.poll() is None
    return worker


def children(worker):
    """The template's."""
    found = set()
    for each in family(worker):
        with suppress(psutil.NoSuchProcess):  # It may end between the listing and the look.
            if each.ppid() != worker.pid:
                found.add(each.pid)
    return found


async def test_small_jobs_preempt_until_the_pool_is_full_and_then_wait_in_order(start, send, tmp_path):
    worker, (large, medium, small, smallest) = serve(start), gates(tmp_path, 4)
    pool, sent = children(worker), [send(worker, "900s", large.linger)]
    first = await large.process()
    sent.append(send(worker, "500s", medium.linger))
    second = await medium.process()
    await until(lambda: stopped(first))

    sent += send(worker, "200s", small.linger), send(worker, "100s", smallest.linger)
    await until(lambda: worker.status()["jobs"] == 4)
    assert not (stopped(second) or small.reached or smallest.reached)
    medium.open()
    assert await smallest.process() == second
    assert stopped(first) and not small.reached
    for gate in (smallest, small, large):
        gate.open()
    assert {pid_of(each) for each in await asyncio.gather(*sent)} == pool == children(worker)


async def test_a_job_that_outruns_its_size_loses_priority(start, send, tmp_path):
    worker, [liar] = serve(start), gates(tmp_path, 1)
    lying = send(worker, "1ms", liar.linger)
    process = await liar.process()
    assert pid_of(await send(worker, "100ms")) != process.pid
    liar.open()
    assert pid_of(await lying) == process.pid


async def test_a_lock_held_by_a_stopped_request_delays_others_but_does_not_deadlock(start, send, tmp_path):
    worker, (holder, waiter) = serve(start), gates(tmp_path, 2)
    holding = send(worker, "300ms", f"{holder.linger}&lock={tmp_path / 'lock'}")
    await holder.process()
    waiting = send(worker, "1ms", f"{waiter.linger}&lock={tmp_path / 'lock'}")
    await until(lambda: worker.status()["preemptions"])
    holder.open()
    waiter.open()
    assert pid_of(await holding) != pid_of(await waiting)


async def test_fcfs_keeps_its_order_and_stops_nobody_not_even_for_a_slow_reader(start, client, send, tmp_path):
    worker, queued = serve(start, "--scheduler=fcfs"), gates(tmp_path, 3)
    async with client.get(f"{worker.url}/flood?pieces=1000&progress={tmp_path / 'progress'}") as response:
        for count, gate in enumerate(queued, 2):
            send(worker, f"{10 - count}ms", gate.linger)
            await until(lambda count=count: worker.status()["jobs"] == count)
        await asyncio.to_thread(stalled, tmp_path / "progress")
        assert not queued[0].reached
        await response.read()
    for count, gate in enumerate(queued, 1):
        await gate.process()
        assert sum(each.reached for each in queued) == count
        gate.open()
    assert worker.status()["preemptions"] == 0


async def test_a_slow_reader_gives_up_its_slot(start, client, send, tmp_path):
    dispatcher = start.dispatcher([serve(start, "--scheduler=srpt-b")])  # Under which an overrun does not sink.
    url = f"{dispatcher.url}/flood?pieces=1000&progress={tmp_path / 'progress'}"
    async with client.get(url, headers={"Job-Size": "1ms"}) as response:
        assert (await send(dispatcher, "900s")).status == 200
        assert len(await response.read()) == 1000 * 2**16


@pytest.mark.parametrize(("scheduler", "slots"), [("ps", 1), ("fb", 2)])
async def test_jobs_that_share_slots_take_turns(start, send, tmp_path, scheduler, slots):
    worker, three = serve(start, f"--scheduler={scheduler}", f"--slots={slots}", processes=3), gates(tmp_path, 3)
    sent = [send(worker, None, gate.linger) for gate in three]
    processes = [await gate.process() for gate in three]
    for process in processes:
        await until(lambda process=process: stopped(process))
        await until(lambda process=process: not stopped(process) and sum(map(stopped, processes)) == 3 - slots)
    sent += [send(worker, None) for _ in range(5)]
    await until(lambda: worker.status()["jobs"] == 8)
    for gate in three:
        gate.open()
    assert {pid_of(each) for each in await asyncio.gather(*sent)} == {each.pid for each in processes}


async def test_a_wide_job_stops_as_many_as_it_needs(start, send, tmp_path):
    worker, (*narrow, wide) = serve(start, "--slots=2", processes=3), gates(tmp_path, 3)
    for gate in narrow:
        send(worker, "900s", gate.linger)
    processes = [await gate.process() for gate in narrow]
    send(worker, "100s", wide.linger, headers={"Job-Slots": "2"})
    await until(lambda: all(map(stopped, processes)))
    wide.open()
    await until(lambda: not any(map(stopped, processes)))


async def test_a_crash_fails_only_its_own_request(start, send, tmp_path):
    worker, (bystander, victim) = serve(start), gates(tmp_path, 2)
    dispatcher = start.dispatcher([worker])
    waiting = send(dispatcher, "900s", bystander.linger)
    process, pool = await bystander.process(), children(worker)
    assert (await send(dispatcher, "10s", "/raise")).status == 500
    assert "raised on purpose" in worker.log
    assert children(worker) == pool

    for path in ("/exit", "/die"):
        await until(lambda: not stopped(process))
        crashing = send(dispatcher, "10s", path)
        response = await crashing
        assert (response.status, response.content_type) == (502, "application/problem+json")
    dying = send(dispatcher, "10s", victim.linger)
    (await victim.process()).kill()
    assert (await dying).status == 502
    assert pid_of(await send(dispatcher, "10s")) not in pool
    bystander.open()
    assert pid_of(await waiting) == process.pid

    process.kill()  # While it is idle.
    await until(lambda: process.pid not in children(worker) and len(children(worker)) == 2)
    assert (await send(dispatcher, "10s")).status == 200


async def test_a_cancelled_request_is_unwound_and_its_process_kept(start, client, send, tmp_path):
    worker, (paused, running, stream, stubborn) = serve(start, "--on-hangup=interrupt"), gates(tmp_path, 4)
    dispatcher, pool = start.dispatcher([worker]), children(worker)
    first = send(dispatcher, "900s", paused.linger)
    await paused.process()
    second = send(dispatcher, "100s", running.linger)
    await running.process()
    for request, gate in (first, paused), (second, running):
        request.cancel()
        await until(lambda gate=gate: gate.unwound)

    async with client.get(f"{dispatcher.url}/flood?pieces=1000000&progress={tmp_path / 'progress'}") as response:
        await response.content.readany()
    assert (await send(dispatcher, None, f"/events?gate={stream.path}", method="HEAD")).status == 200
    assert not stream.reached

    request = send(dispatcher, "900s", f"{stubborn.linger}&stubborn=1")
    process = await stubborn.process()
    assert {process.pid, pid_of(await send(dispatcher, "1s"))} == pool
    request.cancel()
    await until(lambda: gone(process) and len(children(worker)) == 2)
    assert worker.status()["jobs"] == 0
    assert "interrupting GET '/linger" in worker.log


async def test_sigterm_lets_stopped_requests_finish(start, send, tmp_path):
    worker, (large, small) = serve(start), gates(tmp_path, 2)
    sent = [send(worker, "900s", large.linger)]
    processes = [await large.process()]
    sent.append(send(worker, "100s", small.linger))
    processes.append(await small.process())
    worker.signal(signal.SIGTERM)
    small.open()
    large.open()
    assert [each.status for each in await asyncio.gather(*sent)] == [200, 200]
    assert worker.popen.wait() == 0
    assert all(map(gone, processes))
    assert len(worker.log.splitlines()) == 1, worker.log


@pytest.mark.parametrize("ending", ["SIGINT", "SIGKILL", "SIGKILL, and the reaper too"])
async def test_no_stopped_child_outlives_its_worker(start, send, tmp_path, ending):
    worker, (large, small) = serve(start, processes=3), gates(tmp_path, 2)
    send(worker, "900s", large.linger)
    process = await large.process()
    send(worker, "100s", small.linger)
    await small.process()
    await until(lambda: stopped(process))
    everyone = family(worker)
    if "reaper" in ending:
        worker.signal(signal.SIGSTOP)
        [reaper] = [each for each in everyone if each.cmdline()[-1].endswith("reaper.py")]
        reaper.kill()
    worker.signal(signal.SIGINT if ending == "SIGINT" else signal.SIGKILL)
    await until(lambda: all(map(gone, everyone)))
    assert "Traceback" not in worker.log


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (None, "No module named 'site_of_mine'"),
        ("\nraise ValueError('two\\nlines')", "ValueError: two lines (site_of_mine.py, line 2)"),
        ("async def app(scope, receive, send): ...", "ASGI"),
        ("class App:\n async def __call__(*_): ...\napp = App()", "ASGI"),
        ("app = 3", "not a WSGI application"),
        ("import os; os._exit(1)", "its process ended"),
    ],
)
def test_an_application_that_cannot_be_loaded_stops_the_worker_with_one_line(tmp_path, source, cause):
    if source:
        (tmp_path / "site_of_mine.py").write_text(source)
    command = sys.executable, "-m", "sizewise", "worker", "--listen=0", "--wsgi=site_of_mine:app"
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    [line] = result.stderr.splitlines()
    assert result.returncode == 2
    assert line.startswith("sizewise: --wsgi: cannot load site_of_mine:app") and cause in line


async def test_a_django_project_with_modules_named_like_ours(start, job):
    project = APPS / "project"
    worker = start.worker("--wsgi=shop", "--processes=1", "--http=0", cwd=project)
    response = await job(worker, method="POST", path="/caf%C3%A9/7?q=a+b", data={"field": "é"})
    assert json.loads(response.data) == {
        "url": f"{worker.url}/caf%C3%A9/7?q=a+b",
        "item": 7,
        "field": "é",
        "modules": [str(Path(project, name)) for name in ("worker.py", "dispatcher.py", "deploy/regions.py")],
    }
    assert set(response.cookies) == {"a", "b"}
    worker.signal(signal.SIGTERM)
    assert worker.popen.wait() == 0
    assert "the exit handler ran" in worker.log
