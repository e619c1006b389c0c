"""Who may connect, what a bad peer can do, and what is logged."""

import asyncio
import json
import os
import signal
import ssl
import struct
import subprocess
import sys

import aiohttp
import psutil
import pytest

from sizewise.config.settings import DispatcherSettings, WorkerSettings
from sizewise.wire.codec import MAX_FRAME, Decoder, encode
from sizewise.wire.credentials import prove
from sizewise.wire.messages import VERSION, Bye, Chunk, Hello, Join, Proof, Reply, Submit, Upload
from tests.integration.peers import (
    Cable,
    StandIn,
    all_up,
    ask,
    connect,
    dispatcher_for,
    exit_status,
    holding,
    read_to_end,
    refusal,
    settled,
)
from tests.integration.processes import until

SECRET = "open sesame"
KNOWING = {"env": {"SIZEWISE_SECRET": SECRET}}
JOB = encode(Submit(1, 0.0, 0.0, 1.0, 1))
HELLO = encode(Hello(VERSION, b"nonce"))
ELSEWHERE = "127.1:0"
"""It is not known for a loopback address, though it is one. So no test opens a port to the network."""


@pytest.fixture(scope="module")
def worker(shared, tmp_path_factory):
    file = tmp_path_factory.mktemp("secret") / "secret"
    file.write_text(SECRET + "\r\n")
    return shared.worker("--task=timer", "--secret-file", file, "--log-level=debug")


@pytest.fixture(scope="module")
def dispatcher(shared, worker):
    return shared.dispatcher([worker], "--log-level=debug", **KNOWING)


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    """Self-signed, for 127.0.0.1, with its key in the same file."""
    folder = tmp_path_factory.mktemp("tls")
    command = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=test "
        "-addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem"
    )
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    (both := folder / "both.pem").write_text((folder / "cert.pem").read_text() + (folder / "key.pem").read_text())
    return both


def shake_hands(connection, secret):
    connection.sendall(HELLO)
    [challenge] = Decoder().feed(connection.recv(100))
    connection.sendall(proof := encode(Proof(prove(secret.encode(), "dispatcher", b"nonce", challenge.nonce))))
    return proof


def farewell(connection):
    """Why the worker closed the link."""
    *others, bye = Decoder().feed(read_to_end(connection))
    assert isinstance(bye, Bye) and not any(isinstance(message, Reply) for message in others)
    return bye.reason


async def test_the_right_secret_gets_jobs_run_and_is_never_sent_or_logged(start, job, worker):
    async with Cable(worker) as cable:
        dispatcher = await dispatcher_for(start, [cable], "--log-level=debug", **KNOWING)
        assert (await job(dispatcher, "1ms")).status == 200
    assert b"timer" in cable.carried and SECRET.encode() not in cable.carried
    for process in (worker, dispatcher):
        assert SECRET not in process.log + process.get("/status") + process.get("/metrics")


@pytest.mark.parametrize("secret", ["", "open barley"])
async def test_a_dispatcher_without_the_secret_gets_no_job_run(start, job, worker, secret):
    completed = worker.status()["completed"]
    dispatcher = start.dispatcher([worker], "--queue-timeout=0", env={"SIZEWISE_SECRET": secret})
    assert "no worker" in refusal(await job(dispatcher, "0"), 503)
    assert "do not have the same secret" in dispatcher.log
    assert worker.status()["completed"] == completed


def test_a_peer_that_skips_guesses_or_replays_the_proof_gets_no_job_run(worker):
    completed = worker.status()["completed"]
    with connect(worker.address) as connection:
        overheard = shake_hands(connection, SECRET)
    for opening, words in (
        (b"", "unexpected Submit"),
        (HELLO, "unexpected Submit"),
        (HELLO + encode(Proof(b"")), "same secret"),
        (HELLO + overheard, "same secret"),
    ):
        with connect(worker.address) as connection:
            connection.sendall(opening + JOB)
            assert words in farewell(connection)
    assert worker.status()["completed"] == completed


@pytest.mark.parametrize(
    ("known", "frame", "words"),
    [
        (False, b"GET / HTTP/1.1\r\n\r\n", "this is an HTTP request"),
        (False, (2**14 + 1).to_bytes(4), "over the limit of 16384"),
        (False, encode(Hello(VERSION + 1)), f"protocol version {VERSION + 1}"),
        (False, b"\0\0\0\1\xc1", "malformed frame"),
        (True, b"\0\0\0\0", "malformed frame"),
        (True, struct.pack("!I", MAX_FRAME + 1), f"over the limit of {MAX_FRAME}"),
        (True, encode(Submit(1, -1.0, 0.0, 1.0, 1)), "Expected `float` >= 0"),
        (True, encode(Join()), "unexpected Join"),
        (True, encode(Submit(1, 9.0, 9.0, 1.0, 1)) * 2, "already here"),
        (True, encode(Submit(1, 0.0, 0.0, 1.0, 1, length=1)) + encode(Upload(1, b"ab")), "not as long"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_a_bad_frame_closes_that_link_alone_and_the_log_says_why(
    job, worker, dispatcher, known, frame, words
):
    bystander = asyncio.create_task(job(dispatcher, "1h"))
    await holding(worker, 1)
    with connect(worker.address) as connection:
        if known:
            shake_hands(connection, SECRET)
        connection.sendall(frame)
        assert words in farewell(connection)
        name = f"link from 127.0.0.1:{connection.getsockname()[1]} closed"
    await until(lambda: any(name in line and words in line for line in worker.log.splitlines()))
    assert (await job(dispatcher, "0")).status == 200
    assert worker.status()["jobs"] == 1 and not bystander.done()
    bystander.cancel()
    await holding(worker, 0)


async def test_a_dispatcher_closes_a_bad_workers_link_alone_and_gives_an_impostor_nothing(start, job, worker):
    async with StandIn(secret=SECRET.encode()) as bad, StandIn(secret=b"a guess") as impostor:
        flags = "--policy=round-robin", "--heartbeat-timeout=1h"
        dispatcher = await dispatcher_for(start, [worker, bad, impostor], *flags, **KNOWING)
        assert f"worker {impostor.address}: the worker does not have the same secret" in dispatcher.log
        for frame, words in (
            (lambda _: b"\0\0\0\1\xc1", "malformed frame"),
            (lambda _: b"\xff" * 4, "a frame of 4294967295 bytes is over the limit"),
            (lambda _: HELLO, "unexpected Hello"),
            (lambda submit: encode(Chunk(submit.id, b"no head", True)), "unexpected Chunk"),
        ):
            bad.on_job = lambda bad, submit, frame=frame: bad.link.write(frame(submit))
            while f"worker {bad.address}: {words}" not in dispatcher.log:
                assert (await job(dispatcher, "0")).headers["Job-Worker"] == worker.address
        assert dispatcher.log.count(f"worker {worker.address}:") == 1
        assert not impostor.jobs
        await settled(dispatcher)


def test_everything_listens_on_loopback_unless_told_otherwise(worker, dispatcher):
    assert DispatcherSettings().listen.is_loopback and WorkerSettings().listen.is_loopback
    for process in (worker, dispatcher):
        sockets = psutil.Process(process.pid).net_connections()
        assert [each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN] == ["127.0.0.1"] * 2


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (f"--listen {ELSEWHERE}", "needs a secret"),
        (f"--listen 0 --http {ELSEWHERE}", "needs --insecure"),
        (f"--listen 0 --secret-file {os.devnull}", "is empty"),
        (f"--listen 0 --tls-cert {os.devnull}", "takes a PEM certificate"),
    ],
)
def test_a_worker_that_would_be_open_to_all_does_not_start(flags, words):
    command = [sys.executable, "-m", "sizewise", "worker", *flags.split()]
    result = subprocess.run(
        command, capture_output=True, text=True, timeout=60, env={**os.environ, "SIZEWISE_SECRET": ""}
    )
    assert (result.returncode, result.stderr.count("\n")) == (2, 1), result.stderr
    assert words in result.stderr


def test_a_secret_or_insecure_lets_a_worker_listen_elsewhere(start):
    for process in (
        start.spawn("worker", "--insecure", listen=ELSEWHERE),
        start.spawn("worker", listen=ELSEWHERE, **KNOWING),
    ):
        connect(process.wait_ready().address).close()


async def test_tls_on_the_front_and_on_links(start, client, job, certificate):
    worker = start.worker("--command=cat", "--tls-cert", certificate)
    port = worker.address.rpartition(":")[2]
    async with Cable(worker) as cable:
        flags = "--tls-cert", certificate, "--upstream-ca", certificate, "--client-timeout=1s"
        dispatcher = await dispatcher_for(start, [cable, f"127.1:{port}"], *flags)
        assert f"worker 127.1:{port}: cannot connect: [SSL: CERTIFICATE_VERIFY_FAILED]" in dispatcher.log
        with connect(dispatcher.address) as silent:
            body, trusting = b"private " * 50_000, ssl.create_default_context(cafile=certificate)
            async with client.post(f"https://{dispatcher.address}", data=body, ssl=trusting) as response:
                assert await response.read() == body
            assert len(cable.carried) > 2 * len(body) and b"private" not in cable.carried
            with pytest.raises(aiohttp.ClientError):
                await job(dispatcher)
            assert await asyncio.to_thread(read_to_end, silent) == b""
    with connect(worker.address) as connection:
        connection.sendall(HELLO)
        assert b"\xc4\x10" not in read_to_end(connection)  # How a challenge's nonce begins.
    assert "Traceback" not in worker.log + dispatcher.log


async def test_clients_job_headers_can_be_ignored(start, job):
    async with StandIn() as worker:
        flags = "--ignore-job-headers", "--default-size=7ms", "--heartbeat-timeout=1h"
        dispatcher = await dispatcher_for(start, [worker], *flags)
        headers = {"job-work": "1h", "Job-Value": "bad", "JOB-SLOTS": "9", "Other": "kept"}
        assert (await job(dispatcher, "1us", headers=headers)).status == 200
    [submit] = worker.jobs
    assert (submit.size, submit.work, submit.value, submit.slots) == (0.007, 0.007, 1, 1)
    assert (b"Other", b"kept") in submit.headers
    assert not [name for name, _ in submit.headers if name.lower().startswith(b"job-")]


def test_the_admin_port_only_shows_and_bears_any_input(worker, dispatcher):
    for process in (worker, dispatcher):
        for method in (b"POST", b"PUT", b"DELETE"):
            assert ask(process.admin, method + b" /status HTTP/1.1\r\nHost: a\r\n\r\n").status == 405
        for junk in (
            b"\x16\x03\x01\r\n\r\n",
            b"GET / HTTP/1.1\r\nno colon\r\n\r\n",
            b"GET http://[ HTTP/1.1\r\n\r\n",
        ):
            assert ask(process.admin, junk).status == 400
        assert "Traceback" not in process.log


async def test_the_access_log_has_a_line_of_json_for_each_request(start, job, worker, tmp_path):
    log = tmp_path / "access.jsonl"
    dispatcher = start.dispatcher([worker], "--access-log", log, **KNOWING)
    await all_up(dispatcher)
    await job(dispatcher, "20ms", method="PUT", path="/a?b=c", headers={"Job-Value": "3"})
    await job(dispatcher, "soon")
    ask(dispatcher.address, b'GET /"\\ HTTP/1.1\r\nHost: a\r\n\r\n')
    abandoned = asyncio.create_task(job(dispatcher, "1h"))
    await holding(worker, 1)
    abandoned.cancel()
    await holding(worker, 0)
    dispatcher.signal(signal.SIGTERM)  # No line may be left unwritten.
    assert await exit_status(dispatcher) == 0

    served, invalid, odd, cancelled = map(json.loads, log.read_text().splitlines())
    expected = {"method": "PUT", "target": "/a?b=c", "status": 200, "size": 0.02, "value": 3, "service": 0.02}
    assert served.items() >= {**expected, "worker": worker.address, "client": "127.0.0.1"}.items()
    assert 0 <= served["queue"] <= served["response"] - served["service"] + 1e-5
    assert (invalid["status"], invalid["outcome"], invalid["worker"]) == (400, "invalid", None)
    assert odd["target"] == '/"\\'
    assert (cancelled["outcome"], cancelled["work"]) == ("cancelled", None)
