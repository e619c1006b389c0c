"""Peers that a test controls: a cable to cut, a worker that does as it is told, and clients that misbehave."""

import asyncio
import http.client
import json
import re
import socket
from contextlib import asynccontextmanager, suppress

from sizewise.wire.codec import Decoder, encode
from sizewise.wire.credentials import prove
from sizewise.wire.messages import Challenge, Hello, Proof, Reply, Submit, Welcome
from tests.integration.processes import until


class _Server:
    """Listens on loopback for the length of an `async with`."""

    async def __aenter__(self):
        self._writers = []
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        self.address = f"127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self.stop()

    def stop(self):
        self._server.close()
        self.hang_up()

    def hang_up(self):
        while self._writers:
            self._writers.pop().transport.abort()

    async def _accept(self, reader, writer):
        self._writers.append(writer)
        with suppress(ConnectionError, asyncio.CancelledError):
            await self._serve(reader, writer)


class Cable(_Server):
    """Leads to a worker. While it is `cut` nothing gets through, not even the news that one end has closed."""

    def __init__(self, worker):
        self._worker, self.cut, self.carried = worker, False, b""

    async def _serve(self, from_dispatcher, to_dispatcher):
        from_worker, to_worker = await asyncio.open_connection(*self._worker.address.split(":"))
        self._writers.append(to_worker)
        await asyncio.gather(self._carry(from_dispatcher, to_worker), self._carry(from_worker, to_dispatcher))

    async def _carry(self, reader, writer):
        while (data := await reader.read(2**16)) and not self.cut:
            self.carried += data
            writer.write(data)
        if not self.cut:
            writer.close()


class StandIn(_Server):
    """A worker that shakes hands, and then calls `on_job(self, submit)` for each job. It sends no heartbeats."""

    def __init__(self, on_job=None, task="wsgi", secret=b""):
        self.on_job, self._task, self._secret = on_job or StandIn.answer, task, secret
        self.jobs, self.links = [], 0

    def send(self, message):
        self.link.write(encode(message))

    def answer(self, job, status=200):
        self.send(Reply(job.id, status, b"", (), b"", True))

    async def _serve(self, reader, writer):
        decoder, self.link = Decoder(), writer
        while data := await reader.read(2**16):
            for message in decoder.feed(data):
                match message:
                    case Hello(nonce=nonce):
                        self.send(Challenge(b""))
                    case Proof():
                        self.send(Welcome(prove(self._secret, "worker", nonce, b""), 1, 1, 1, "fcfs", self._task))
                        self.links += 1
                    case Submit():
                        self.jobs.append(message)
                        self.on_job(self, message)


async def dispatcher_for(start, peers, *flags, **options):
    """Starts it without blocking the event loop, on which the peers live."""
    return await asyncio.to_thread(start.dispatcher, peers, *flags, **options)


def connect(address):
    return socket.create_connection(address.split(":"), timeout=30)


def read_response(connection):
    """From a plain socket, with its body read into `.data`."""
    response = http.client.HTTPResponse(connection)
    response.begin()
    response.data = response.read()
    return response


def ask(address, request):
    with connect(address) as connection:
        connection.sendall(request)
        return read_response(connection)


def read_to_end(connection):
    received = b""
    with suppress(ConnectionError):
        while data := connection.recv(2**16):
            received += data
    return received


def refusal(response, status):
    """Checks that the response is a refusal with this status, and returns its detail."""
    assert (response.status, response.headers["Content-Type"]) == (status, "application/problem+json")
    assert response.headers.get("Retry-After") == ("1" if status == 503 else None)
    return json.loads(response.data)["detail"]


def states(dispatcher):
    return {worker["name"]: worker["state"] for worker in dispatcher.status()["workers"]}


async def all_up(dispatcher):
    await until(lambda: set(states(dispatcher).values()) == {"up"})


async def holding(process, jobs):
    await until(lambda: process.status()["jobs"] == jobs)


async def settled(dispatcher):
    """Waits until the dispatcher counts no job and no byte anywhere."""

    def counts():
        status = dispatcher.status()
        workers = [worker[count] for worker in status["workers"] for count in ("in_flight", "jobs")]
        return [status["jobs"], status["held_jobs"], status["queued_bytes"], *workers]

    await until(lambda: not any(counts()))


async def exit_status(process):
    await until(lambda: process.popen.poll() is not None)
    return process.popen.returncode


@asynccontextmanager
async def steady_load(job, dispatcher, clients=8):
    """Gives the list of responses so far. The clients send one job after another, until the block ends."""
    responses, running = [], True

    async def keep_sending():
        while running:
            responses.append(await job(dispatcher, "5ms", method="POST"))

    senders = [asyncio.create_task(keep_sending()) for _ in range(clients)]
    try:
        yield responses
    finally:
        running = False
        await asyncio.gather(*senders)


def timing(response):
    """Its Server-Timing, in seconds."""
    found = re.findall(r"(\w+);dur=([\d.]+)", response.headers["Server-Timing"])
    return {name: float(ms) / 1e3 for name, ms in found}
