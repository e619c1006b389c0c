"""What RFC 9110 and 9112 ask of a gateway, from raw bytes on both sides."""

import asyncio
import signal
import socket
from contextlib import ExitStack, suppress

import pytest

from sizewise.runtime.process import allow_many_files
from tests.integration.peers import ask, connect, holding, read_response, read_to_end, refusal
from tests.integration.processes import until

GET = b"GET / HTTP/1.1\r\nHost: a\r\n\r\n"
OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"


@pytest.fixture
async def through(start, tmp_path):
    """`await through(request, response)` gives what the backend got and what the client got, over Unix sockets."""
    got, answers = [], []

    async def serve(reader, writer):
        with suppress(EOFError, ConnectionError):
            got.append(await reader.readuntil(b"\r\n\r\n"))
            writer.write(answers.pop())
        writer.close()

    async def send(request, response=OK):
        answers[:], got[:] = [response], []
        reader, writer = await asyncio.open_unix_connection(front)
        writer.write(request)
        writer.write_eof()
        answer = await reader.read()
        writer.close()
        return b"".join(got), answer

    front, back = tmp_path / "f", tmp_path / "b"
    async with await asyncio.start_unix_server(serve, back):
        flags = f"--backend=unix:{back}", "--retries=0"
        send.dispatcher = await asyncio.to_thread(start.dispatcher, [], *flags, listen=f"unix:{front}")
        yield send


async def test_requests(through):
    for request, passed_on in {
        "GET /café HTTP/1.1\r\nHost: a\r\n\r\n".encode(): "GET /café HTTP/1.1\r\n".encode(),
        b"GET http://b/c?d HTTP/1.1\r\nHost: a\r\n\r\n": b"GET /c?d HTTP/1.1\r\nHost: b\r\n",
        b"GET / HTTP/1.0\r\n\r\n": b"GET / HTTP/1.1\r\nHost: localhost\r\n",
        b"OPTIONS / HTTP/1.1\r\nHost: a\r\nMax-Forwards: 3\r\n\r\n": b"Max-Forwards: 2\r\n",
    }.items():
        seen, answer = await through(request)
        assert passed_on in seen and answer.startswith(b"HTTP/1.1 200") and answer.endswith(b"ok")
    seen, answer = await through(b"OPTIONS / HTTP/1.1\r\nHost: a\r\nMax-Forwards: 0\r\n\r\n")
    assert not seen and answer.startswith(b"HTTP/1.1 204")


async def test_responses(through):
    hints = b"HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n"
    _, answer = await through(GET, hints + OK)
    assert answer.startswith(hints[:-2]) and b"\r\n\r\nHTTP/1.1 200 OK" in answer and b"\r\nDate: " in answer
    assert (await through(b"GET / HTTP/1.0\r\n\r\n", hints + OK))[1].startswith(b"HTTP/1.1 200")
    chunked = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n"
    assert (await through(b"GET / HTTP/1.0\r\n\r\n", chunked))[1].endswith(b"\r\n\r\nok")
    for broken in (
        chunked.replace(b"chunked", b"gzip, chunked"),
        chunked.replace(b"OK\r\n", b"OK\r\nContent-Length: 9\r\n"),
        OK.replace(b"OK\r\n", b"OK\r\nContent-Length: 1\r\n"),
        b"HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n",
        b"SSH-2.0\r\n\r\n",
    ):
        assert (await through(GET, broken))[1].startswith(b"HTTP/1.1 502"), broken


async def test_bytes_that_are_not_http_are_counted_and_logged(through):
    seen, answer = await through(b"\x16\x03\x01 hello")
    assert not seen and answer.startswith(b"HTTP/1.1 400")
    assert through.dispatcher.status()["requests"]["invalid"] == 1 and "not valid HTTP" in through.dispatcher.log


async def test_a_client_that_has_shut_down_its_sending_side_gets_its_responses(start):
    with connect(start.dispatcher([start.worker("--task=timer")]).address) as connection:
        connection.sendall(GET.replace(b"\r\n\r\n", b"\r\nJob-Size: 100ms\r\n\r\n") * 2)
        connection.shutdown(socket.SHUT_WR)
        assert read_to_end(connection).count(b"HTTP/1.1 200 OK") == 2


async def test_idle_connections_are_served_while_a_dispatcher_drains(start, send):
    dispatcher = start.dispatcher([start.worker("--task=timer")])
    with ExitStack() as stack:
        idle = [stack.enter_context(connect(dispatcher.address)) for _ in range(10)]
        send(dispatcher, "1h")
        await holding(dispatcher, 1)
        dispatcher.signal(signal.SIGTERM)
        await until(lambda: not dispatcher.status()["ready"])
        for connection in idle:
            connection.sendall(GET)
        assert [(each.status, each.will_close) for each in map(read_response, idle)] == [(200, True)] * 10


def test_the_admin_port_names_its_own_limit(start):
    allow_many_files()
    worker = start.worker("--task=timer")
    with ExitStack() as stack:
        for _ in range(1000):
            connection = stack.enter_context(connect(worker.admin))
            connection.sendall(GET)
            read_response(connection)
        assert "at most 1,000 connections" in refusal(ask(worker.admin, GET), 503)
