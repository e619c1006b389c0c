"""Large bodies go to files, on every path, and are freed however their requests end."""

import asyncio
import contextlib
import hashlib
import json
import socket
import struct
from random import Random

import psutil
import pytest

from tests.deploy.launched import Up
from tests.integration.mirrors import APPS, AS_COMMAND, gates, uvicorn
from tests.integration.peers import ask, connect, holding, refusal, settled
from tests.integration.processes import until

KINDS = "--wsgi=mirror:wsgi", "--asgi=shell:app", f"--command={AS_COMMAND}"
BODY = Random(1).randbytes(5_000_001)


def spooled(pid, folder):
    """The files that it holds open there."""
    found = []
    for link in (folder / f"/proc/{pid}/fd").iterdir():
        with contextlib.suppress(OSError):
            found += [link] if link.readlink().parent == folder else []
    return found


def put(length, target=b"/"):
    return b"PUT %s HTTP/1.1\r\nHost: a\r\nContent-Length: %d\r\n\r\n" % (target, length)


async def assert_arrives_whole(job, front):
    async def in_chunks():
        yield BODY[:1000]
        yield BODY[1000:]

    for data in (BODY, in_chunks()):
        response = await job(front, method="POST", data=data)
        assert json.loads(response.data)["sha256"] == hashlib.sha256(BODY).hexdigest()


@pytest.mark.parametrize("kind", KINDS)
async def test_a_large_body_arrives_whole_on_one_machine_and_over_a_link(start, job, kind):
    with Up("--port=0", kind, cwd=APPS) as up:
        await assert_arrives_whole(job, up.wait_ready())
    await assert_arrives_whole(job, start.dispatcher([start.worker(kind, cwd=APPS)]))


async def test_a_large_body_arrives_whole_at_a_backend(start, job):
    with uvicorn() as backend:
        await assert_arrives_whole(job, start.dispatcher([], f"--backend={backend}"))


async def test_a_body_over_the_old_limit_is_accepted_and_takes_no_memory(tmp_path):
    with Up("--port=0", "--admin=0", "--command=wc -c", f"--spool-dir={tmp_path}") as up:
        [server] = psutil.Process(up.wait_ready().pid).children()
        before, size = server.memory_info().rss, 150 * 2**20
        assert ask(up.address, put(size) + bytes(size)).data.split() == [b"%d" % size]
        assert server.memory_info().rss - before < size / 10 and not list(tmp_path.iterdir())


async def test_a_spooled_body_is_sized_and_sent_again(start, send, tmp_path):
    workers, [gate] = start.workers(2, KINDS[0], cwd=APPS), gates(tmp_path, 1)
    dispatcher = start.dispatcher(workers, "--size-from=json:field=n,unit=1ms", f"--access-log={tmp_path / 'log'}")
    body = json.dumps({"text": "a" * 1_000_000, "n": 7}).encode()
    request = send(dispatcher, path=gate.linger, method="PUT", data=body)
    await gate.process()
    next(each for each in workers if each.status()["jobs"]).popen.kill()
    await until(lambda: dispatcher.status()["retries"])
    gate.open()
    assert json.loads((await request).data)["sha256"] == hashlib.sha256(body).hexdigest()
    assert json.loads(await until((tmp_path / "log").read_text))["size"] == 0.007


@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize("ending", ["reset in mid-upload", "reset", "timeout"])
async def test_a_body_is_freed_however_its_request_ends(start, tmp_path, kind, ending):
    (folder := tmp_path / "spool").mkdir()
    worker, [gate] = start.worker(kind, f"--spool-dir={folder}", cwd=APPS), gates(tmp_path, 1)
    dispatcher = start.dispatcher([worker], f"--spool-dir={folder}", *["--timeout=1s"] * (ending == "timeout"))
    with connect(dispatcher.address) as connection:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        connection.sendall(put(len(BODY) + ("mid" in ending), gate.linger.encode()) + BODY)
        await until(lambda: spooled(dispatcher.pid, folder))
        if "mid" not in ending:
            await gate.process()
        if ending == "timeout":
            assert (await asyncio.to_thread(connection.recv, 12)).endswith(b"504")
    await holding(dispatcher, 0)
    gate.open()
    await settled(dispatcher)
    await until(lambda: not spooled(dispatcher.pid, folder) and not spooled(worker.pid, folder))
    assert dispatcher.status()["spooled_bytes"] == 0


async def test_the_spool_is_bounded_and_smaller_requests_go_on(start, job):
    dispatcher = start.dispatcher([start.worker("--task=timer")], "--max-spooled-bytes=8MB")
    assert "--max-spooled-bytes" in refusal(ask(dispatcher.address, put(9_000_000)), 507)
    with connect(dispatcher.address) as first:
        first.sendall(put(len(BODY) + 1) + BODY)
        await until(lambda: dispatcher.status()["spooled_bytes"] == len(BODY))
        assert "--max-spooled-bytes" in refusal(ask(dispatcher.address, put(len(BODY))), 503)
        assert (await job(dispatcher, method="POST", data=BODY[:1_000_000])).status == 200


async def test_a_disk_that_takes_no_more_gives_507(start, job):
    worker = start.worker("--task=timer", "--http=0", prefix=("prlimit", "--fsize=1000000"))
    assert "cannot be stored" in refusal(await job(worker, method="POST", data=BODY), 507)
    assert (await job(worker, method="POST", data=BODY[:500_000])).status == 200
