"""A job that nobody waits for any more frees its worker."""

import asyncio
import socket
import struct

import aiohttp
import pytest

from tests.integration.mirrors import AS_COMMAND, Gate, gone
from tests.integration.peers import connect, holding, refusal, settled
from tests.integration.processes import until

ENDLESS = b"GET / HTTP/1.1\r\nHost: a\r\nJob-Size: 1h\r\n\r\n"


@pytest.fixture(scope="module")
def worker(shared):
    return shared.worker("--task", "timer", "--scheduler", "fcfs", "--http", 0)


@pytest.fixture(scope="module")
def dispatcher(shared, worker):
    return shared.dispatcher([worker])


@pytest.mark.parametrize("reset", [False, True])
@pytest.mark.parametrize("front", ["dispatcher", "worker"])
async def test_a_client_that_hangs_up_frees_the_worker(request, job, worker, dispatcher, front, reset):
    address = request.getfixturevalue(front).url.removeprefix("http://")
    with connect(address) as running, connect(address) as waiting:
        for jobs, connection in enumerate((running, waiting), 1):
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))
            connection.sendall(ENDLESS)
            await holding(worker, jobs)
        behind = asyncio.create_task(job(dispatcher, "1ms"))
        await holding(worker, 3)
    assert (await behind).status == 200
    assert worker.status()["jobs"] == 0
    await settled(dispatcher)


async def test_a_body_that_is_broken_off_is_never_run(worker, dispatcher):
    cancelled, completed = dispatcher.status()["requests"]["cancelled"], worker.status()["completed"]
    with connect(dispatcher.address) as connection:
        connection.sendall(b"POST / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 9\r\n\r\nhalf")
        assert connection.recv(100).startswith(b"HTTP/1.1 100")
    await until(lambda: dispatcher.status()["requests"]["cancelled"] == cancelled + 1)
    assert (worker.status()["jobs"], worker.status()["completed"]) == (0, completed)


async def test_a_deadline_gives_504_to_running_and_held_jobs_and_frees_the_worker(start, job, worker):
    dispatcher = start.dispatcher([worker], "--timeout", "300ms", "--policy", "queue-fcfs")
    for response in await asyncio.gather(*(job(dispatcher, "1h") for _ in range(3))):
        assert "300 ms (--timeout)" in refusal(response, 504)
    await holding(worker, 0)
    await settled(dispatcher)
    assert dispatcher.status()["requests"]["timeout"] == 3


async def test_a_stream_that_stalls_past_the_deadline_is_broken_off_and_its_program_ended(start, client, tmp_path):
    dispatcher, gate = (
        start.dispatcher([start.worker("--command", AS_COMMAND)], "--timeout", "1.5s"),
        Gate(tmp_path / "g"),
    )
    async with client.get(f"{dispatcher.url}/events?gate={gate.path}") as response:
        assert response.status == 200
        program = await gate.process()
        with pytest.raises(aiohttp.ClientError):
            await response.read()
    await until(lambda: gone(program))
    await settled(dispatcher)
