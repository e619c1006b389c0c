"""Trouble stays on its route, with no flag but the application."""

import asyncio
import json
import signal
import string
from contextlib import ExitStack
from random import Random

import psutil
import pytest

from sizewise.loadgen.simulation.machine import Machine
from sizewise.model.job import Job
from sizewise.worker.pool.core.processes import ProcessSet
from sizewise.worker.runqueue import MeasuredQueue
from sizewise.worker.schedulers import make_scheduler
from tests.integration.mirrors import APPS, gone, stalled
from tests.integration.peers import connect, holding, refusal
from tests.integration.processes import until


def serve(start, interface, *flags, front=(), **options):
    worker = start.worker(f"--{interface}=troubled:{interface}", *flags, cwd=APPS, **options)
    return start.dispatcher([worker], *front), worker


@pytest.mark.parametrize("path", ["/block", "/spin"])
async def test_a_shared_copy_that_stops_answering_is_left_alone_and_then_replaced(start, send, path):
    dispatcher, worker = serve(start, "asgi", front=["--timeout=3s"])
    for _ in range(5):
        await send(dispatcher, path=path)
        shared = psutil.Process(int((await send(dispatcher, path="/ping")).data))
    stuck = send(dispatcher, path=f"{path}?60")
    await until(lambda: worker.status()["pool"]["silent"])
    answers = [await send(dispatcher, path="/ping") for _ in range(30)]
    assert {each.status for each in answers} == {200} and shared.pid not in {int(each.data) for each in answers}
    refusal(await stuck, 504)
    await until(lambda: gone(shared) and worker.status()["pool"]["processes"] >= 3)


async def test_a_route_that_blocks_again_and_again_leaves_a_copy_for_the_others(start, send):
    dispatcher, worker = serve(start, "asgi")
    for _ in range(5):
        await send(dispatcher, path="/block")
        await send(dispatcher, path="/ping")
    for count in range(1, 4):
        send(dispatcher, path="/block?60")
        await until(lambda count=count: worker.status()["pool"]["silent"] == count)
    send(dispatcher, path="/block?60")
    await holding(worker, 4)
    assert (await send(dispatcher, path="/ping")).status == 200


async def test_sleepers_on_endless_paths_are_one_route_and_leave_the_reserve_alone(start, send):
    (dispatcher, worker), rng = serve(start, "wsgi", "--processes=20"), Random(1)
    for _ in range(300):
        send(dispatcher, path=f"/wait/{''.join(rng.choices(string.ascii_lowercase, k=9))}?100")
    await holding(worker, 300)
    await until(lambda: "the pool is full" in worker.log)
    assert (await send(dispatcher, path="/health")).status == 200
    assert "by 'GET /wait/*'" in worker.log


async def test_routes_that_hang_leave_a_quick_one_its_process_and_a_reload_frees_the_rest(start, send):
    dispatcher, worker = serve(start, "wsgi", "--processes=12", "--grace=500ms")
    await send(dispatcher, path="/ping")
    hung = [send(dispatcher, path=f"/{route}?100") for _ in range(8) for route in "abcde"]
    await until(lambda: "the pool is full" in worker.log)
    for each in hung:
        each.cancel()
    await holding(dispatcher, 0)
    old = [each for each in psutil.Process(worker.pid).children(recursive=True) if each.ppid() != worker.pid]
    assert (await send(dispatcher, path="/ping")).status == 200
    assert worker.log.count("the pool is full") == 1 and "by 'GET /a'" in worker.log

    worker.signal(signal.SIGHUP)
    await asyncio.to_thread(worker.wait_ready)
    assert {each.status for each in await asyncio.gather(*(send(dispatcher, path="/a") for _ in range(8)))} == {200}
    await until(lambda: all(map(gone, old)) and not worker.status()["jobs"])
    assert "(--grace); still running: a request to 'GET /a'" in worker.log


async def test_little_is_made_for_a_reader_that_does_not_read(start, send, tmp_path):
    dispatcher, _ = serve(start, "asgi", env={"PROGRESS": str(tmp_path / "progress")})
    with ExitStack() as stack:
        for _ in range(20):
            stack.enter_context(connect(dispatcher.address)).sendall(b"GET /stream HTTP/1.1\r\nHost: a\r\n\r\n")
        assert await asyncio.to_thread(stalled, tmp_path / "progress") / 20 * 2**16 < 1.5 * 2**20
        assert (await send(dispatcher, path="/ping")).status == 200


@pytest.mark.parametrize("what", ["program", "thread"])
async def test_what_an_earlier_request_left_running_costs_later_ones_nothing(start, send, tmp_path, what):
    dispatcher, _ = serve(start, "wsgi", "--processes=1", front=[f"--access-log={tmp_path / 'log'}"])
    await send(dispatcher, path=f"/{what}?20")
    for _ in range(8):
        await asyncio.sleep(0.03)  # Time in which it runs between requests.
        await send(dispatcher, path="/nap?0.05")
    await until(lambda: len((tmp_path / "log").read_text().splitlines()) == 9)
    assert max(json.loads(line)["work"] for line in (tmp_path / "log").read_text().splitlines()[1:]) < 0.01


@pytest.mark.parametrize("task", ["--wsgi=troubled:wsgi", "--task=timer"])
async def test_a_workers_own_http_port_times_out(start, send, task):
    worker = start.worker(task, "--http=0", "--timeout=300ms", cwd=APPS)
    assert "300 ms (--timeout)" in refusal(await send(worker, "1h", "/nap?100"), 504)
    await holding(worker, 0)


@pytest.mark.parametrize("scheduler", ["srpt", "fcfs"])
async def test_the_model_machine_and_a_live_pool_finish_in_the_same_order(start, job, scheduler):
    sizes, modelled, live = (0.4, 0.36, 0.32, 0.28, 0.04), [], []
    machine = Machine(MeasuredQueue(make_scheduler(scheduler)), ProcessSet(1))
    for number, size in enumerate(sizes):
        while machine.due <= number * 0.05:
            modelled += machine.step()
        machine.submit(Job(number, size, work=size), number * 0.05)
    while machine.requests:
        modelled += machine.step()

    async def burn(size):
        await job(worker, f"{size}s", path=f"/burn?{size}")
        live.append(size)

    worker, sent = start.worker("--wsgi=troubled:wsgi", "--http=0", f"--scheduler={scheduler}", cwd=APPS), []
    for size in sizes:
        sent.append(asyncio.create_task(burn(size)))
        await asyncio.sleep(0.05)  # The workload's own pace.
    await asyncio.gather(*sent)
    assert live == [each.size for each in modelled]
