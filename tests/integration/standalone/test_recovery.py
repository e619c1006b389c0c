"""A process that cannot be started now is started later."""

import asyncio
import resource
import shlex
import sys
from contextlib import contextmanager, suppress

import aiohttp
import psutil
import pytest

from tests.deploy.launched import Up
from tests.integration.mirrors import APPS
from tests.integration.peers import connect, read_response
from tests.integration.processes import until

GET = b"GET / HTTP/1.1\r\nHost: a\r\n\r\n"
SERVER = shlex.join([sys.executable, "-m", "uvicorn", "mirror:asgi", "--port={port}", "--lifespan=off"])


@contextmanager
def out_of_descriptors(process):
    usual = process.rlimit(resource.RLIMIT_NOFILE)
    process.rlimit(resource.RLIMIT_NOFILE, (3, usual[1]))
    try:
        yield
    finally:
        process.rlimit(resource.RLIMIT_NOFILE, usual)


def below(process, word):
    """Its descendants with this word in their command, parents first."""
    found = []
    for each in psutil.Process(process.pid).children(recursive=True):
        with suppress(psutil.NoSuchProcess):  # It may be retiring.
            found += [each] * (word in each.cmdline())
    return found


@pytest.mark.parametrize("recycled", [True, False])
async def test_the_pool_grows_again_after_the_serving_process_was_out_of_descriptors(recycled):
    flags = "--port=0", "--admin=0", "--wsgi=mirror:wsgi", "--slots=1", *["--max-requests=3"] * recycled
    with Up(*flags, cwd=APPS) as up, connect(up.wait_ready().address) as connection:

        def ask(count):
            for _ in range(count):
                connection.sendall(GET)
                assert read_response(connection).status == 200

        [server], (_, *children) = psutil.Process(up.pid).children(), below(up, "sizewise.child")
        ask(1)
        descriptors = server.num_fds()
        with out_of_descriptors(server):
            if recycled:
                ask(3 * len(children) - 1)
            for child in () if recycled else children:
                child.kill()
            await until(lambda: "Too many open files" in up.log and not any(each.is_running() for each in children))
        ask(10)
        await until(lambda: len(below(up, "sizewise.child")) > len(children) and server.num_fds() <= descriptors)
        assert "Traceback" not in up.log


@pytest.mark.parametrize("kind", ["wsgi", "asgi", "serve", "command", "template"])
async def test_a_worker_is_not_ready_while_it_can_start_no_process(start, kind):
    flag = {"asgi": "--asgi=mirror:asgi", "serve": f"--serve={SERVER}", "command": "--command=cat"}
    worker = start.worker(flag.get(kind, "--wsgi=mirror:wsgi"), "--http=0", "--slots=1", "--processes=1", cwd=APPS)
    processes = below(worker, "uvicorn" if kind == "serve" else "sizewise.child")
    async with aiohttp.ClientSession() as session:  # It keeps its connections, since none can be accepted later.

        async def status(url):
            async with session.post(url, data=b"x") if url == worker.url else session.get(url) as response:
                await response.read()
                return response.status

        readyz = f"http://{worker.admin}/readyz"
        assert (await status(readyz), await status(worker.url)) == (200, 200)
        with out_of_descriptors(processes[0] if kind == "template" else psutil.Process(worker.pid)):
            for process in processes[-1:]:
                process.kill()
                await until(lambda: "trying again" in worker.log)
            waiting = asyncio.create_task(status(worker.url))
            await until(lambda: "trying again" in worker.log)
            assert await status(readyz) == 503
        assert (await waiting, await status(readyz)) == (200, 200)
    assert "Traceback" not in worker.log


async def test_the_parent_starts_a_serving_process_once_it_can(job):
    with Up("--port=0", "--wsgi=mirror:wsgi", "--slots=1", cwd=APPS) as up:
        parent = psutil.Process(up.wait_ready().pid)
        with out_of_descriptors(parent):
            parent.children()[0].kill()
            await until(lambda: "cannot start a serving process" in up.log)
        assert (await job(up)).status == 200


async def test_the_launcher_starts_a_worker_once_it_can(job):
    with Up("--port=0", "--workers=1", "--task=timer") as up:
        [worker] = up.wait_ready().children("worker")
        with out_of_descriptors(psutil.Process(up.pid)):
            worker.kill()
            await until(lambda: "cannot start worker" in up.log)
        assert (await job(up, "1ms")).status == 200
