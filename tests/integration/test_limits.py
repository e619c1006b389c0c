"""Each limit has a quick and clear refusal, and service goes on after it."""

import asyncio
import select
import signal
from contextlib import ExitStack

import pytest

from tests.integration.mirrors import AS_COMMAND, stalled
from tests.integration.peers import ask, connect, holding, read_response, read_to_end, refusal, settled
from tests.integration.processes import until

GET, POST = b"GET / HTTP/1.1\r\nHost: a\r\n", b"POST / HTTP/1.1\r\nHost: a\r\n"
CHUNKED = POST + b"Transfer-Encoding: chunked\r\n\r\n"


@pytest.fixture(scope="module")
def worker(shared):
    return shared.worker("--task=timer", "--scheduler=fcfs", "--max-jobs=6", "--max-size=2h")


@pytest.fixture(scope="module")
def dispatcher(shared, worker):
    limits = "--max-jobs=4", "--max-queued-bytes=25kB", "--max-body=10kB", "--max-header-size=2KiB", "--max-size=3h"
    return shared.dispatcher([worker], *limits)


@pytest.fixture(scope="module")
def impatient(shared):
    return shared.dispatcher([shared.worker("--command", AS_COMMAND)], "--client-timeout=500ms")


@pytest.fixture
async def queue(job, worker):
    """`await queue(dispatcher, *sizes)` sends jobs one by one. The first runs until it is cancelled."""
    sent = []

    async def send(dispatcher, *sizes, **options):
        for size in sizes:
            headers = {"Job-Work": "1ms" if sent else "1h"}
            sent.append(asyncio.create_task(job(dispatcher, size, headers=headers, **options)))
            await holding(dispatcher, len(sent))
        return sent

    yield send
    for each in sent:
        each.cancel()
    await holding(worker, 0)


@pytest.mark.parametrize(
    ("request_", "status", "words"),
    [
        pytest.param(POST + b"Content-Length: 10001\r\n\r\n", 413, "--max-body", id="declared body"),
        pytest.param(CHUNKED + b"2711\r\n" + bytes(10001), 413, "--max-body", id="chunked body"),
        pytest.param(GET + b"A: " + b"a" * 3000 + b"\r\n\r\n", 431, "--max-header-size", id="one header"),
        pytest.param(
            GET + (b"A: " + b"a" * 900 + b"\r\n") * 3 + b"\r\n", 431, "--max-header-size", id="all headers"
        ),
        pytest.param(GET + b"A: a\r\n" * 200 + b"\r\n", 431, "128 headers", id="many headers"),
        pytest.param(b"GET /" + b"a" * 3000, 414, "--max-header-size", id="target"),
        pytest.param(GET + b"Job-Size: 4h\r\n\r\n", 400, "--max-size", id="size"),
        pytest.param(GET + b"Job-Size: 2.5h\r\n\r\n", 400, "worker's limit", id="size at the worker"),
        pytest.param(b"\x16\x03\x01\x02\x00\r\n\r\n", 400, "not valid HTTP", id="not HTTP"),
        pytest.param(b"GET http://[ HTTP/1.1\r\nHost: a\r\n\r\n", 400, "not valid", id="bad host"),
        pytest.param(b"GET http://a:99999/ HTTP/1.1\r\nHost: a\r\n\r\n", 400, "not valid", id="bad port"),
        pytest.param(b"CONNECT a:1 HTTP/1.1\r\nHost: a\r\n\r\n", 400, "CONNECT", id="CONNECT"),
        pytest.param(POST + b"Content-Length: 1\r\nContent-Length: 2\r\n\r\n", 400, "not valid", id="two lengths"),
        pytest.param(CHUNKED + b"xyz\r\n", 400, "not valid HTTP", id="bad chunk"),
    ],
)
async def test_a_request_that_is_too_large_or_malformed_is_refused(dispatcher, request_, status, words):
    assert words in refusal(ask(dispatcher.address, request_), status)
    assert ask(dispatcher.address, POST + b"Content-Length: 10000\r\n\r\n" + bytes(10000)).status == 200
    await settled(dispatcher)


def test_a_body_that_turns_malformed_on_the_way_is_refused_at_once(dispatcher):
    with connect(dispatcher.address) as connection:
        connection.sendall(POST + b"Transfer-Encoding: chunked\r\nExpect: 100-continue\r\n\r\n")
        assert connection.recv(100).startswith(b"HTTP/1.1 100")
        connection.sendall(b"1\r\na\r\nxyz\r\n")
        assert "malformed" in refusal(read_response(connection), 400)
        assert read_to_end(connection) == b""


@pytest.mark.parametrize("policy", [None, "queue-fcfs"])
async def test_when_full_the_largest_waiting_job_makes_way(start, job, queue, worker, dispatcher, policy):
    if policy:
        dispatcher = start.dispatcher([worker], "--max-jobs=4", "--policy", policy)
    running, small, largest, large = await queue(dispatcher, "9s", "1s", "3s", "2s")
    assert "full" in refusal(await job(dispatcher, "4s"), 503)
    newcomers = []
    for shed in (largest, large):
        newcomers.append(asyncio.create_task(job(dispatcher, "1ms")))
        assert "full" in refusal(await shed, 503)
    assert not running.done()
    running.cancel()
    assert [(await each).status for each in (small, *newcomers)] == [200] * 3
    await settled(dispatcher)


async def test_a_full_worker_sheds_its_largest_waiting_job(start, job, queue, worker):
    dispatcher = start.dispatcher([worker])
    running, largest, *others = await queue(dispatcher, "9s", "3s", "1s", "2s", "1s", "1s")
    assert "full" in refusal(await job(dispatcher, "4s"), 503)
    newcomer = asyncio.create_task(job(dispatcher, "1ms"))
    assert "full" in refusal(await largest, 503)
    running.cancel()
    assert [(await each).status for each in (*others, newcomer)] == [200] * 5
    await settled(dispatcher)


async def test_queued_bytes_are_limited_and_the_largest_job_gives_up_its_share(job, queue, dispatcher):
    upload = {"method": "POST", "data": bytes(10_000)}
    await queue(dispatcher, "9s")
    running, small, large = await queue(dispatcher, "1s", "2s", **upload)
    assert "full" in refusal(await job(dispatcher, "3s", **upload), 503)
    newcomer = asyncio.create_task(job(dispatcher, "1ms", **upload))
    assert "full" in refusal(await large, 503)
    running.cancel()
    assert [(await each).status for each in (small, newcomer)] == [200, 200]
    await settled(dispatcher)


def test_bodies_that_are_still_coming_in_are_limited_too(dispatcher):
    with ExitStack() as stack:
        uploads = [stack.enter_context(connect(dispatcher.address)) for _ in range(3)]
        for connection in uploads:
            connection.sendall(POST + b"Content-Length: 10000\r\n\r\n" + bytes(9000))
        [refused], _, _ = select.select(uploads, [], [], 30)
        assert "--max-queued-bytes" in refusal(read_response(refused), 503)
        uploads.remove(refused)
        for connection in uploads:
            connection.sendall(bytes(1000))
            assert read_response(connection).status == 200


@pytest.mark.parametrize("kind", ["dispatcher", "worker"])
async def test_connections_are_limited_even_when_they_come_all_at_once(start, worker, kind):
    flags = ["--worker", worker.address] if kind == "dispatcher" else ["--http=0", "--task=timer"]
    process = start.spawn(kind, "--max-connections=3", *flags).wait_ready()
    address = process.url.removeprefix("http://")
    with ExitStack() as stack:
        process.signal(signal.SIGSTOP)
        connections = [stack.enter_context(connect(address)) for _ in range(10)]
        for connection in connections:
            connection.sendall(GET + b"Job-Size: 0\r\n\r\n")
        process.signal(signal.SIGCONT)
        responses = [read_response(connection) for connection in connections]
        assert [response.status for response in responses] == [200] * 3 + [503] * 7
        assert "--max-connections" in refusal(responses[-1], 503)
    await until(lambda: ask(address, GET + b"\r\n").status == 200)


def test_clients_that_are_silent_or_stall_are_let_go(impatient):
    with (
        connect(impatient.address) as silent,
        connect(impatient.address) as body,
        connect(impatient.address) as head,
    ):
        body.sendall(POST + b"Content-Length: 9\r\n\r\nhalf")
        head.sendall(GET + b"Trickle: ")
        with pytest.raises(ConnectionError):
            for _ in range(600):
                select.select([head], [], [], 0.05)
                head.sendall(b"a")
        assert read_to_end(silent) == b""
        assert "--client-timeout" in refusal(read_response(body), 408)


async def test_a_client_that_stops_reading_is_dropped_and_its_job_with_it(impatient, tmp_path):
    progress, pieces = tmp_path / "progress", 10_000
    with connect(impatient.address) as connection:
        connection.sendall(f"GET /flood?pieces={pieces}&progress={progress} HTTP/1.1\r\nHost: a\r\n\r\n".encode())
        await until(progress.exists)
        await settled(impatient)
        assert stalled(progress) < pieces / 10
        assert not read_to_end(connection).endswith(b"0\r\n\r\n")
