"""`up` with an application: a lean parent, and the dispatcher and the worker in one process."""

import asyncio
import json
import os
import re
import shutil
import signal
from contextlib import ExitStack
from socket import SO_RCVBUF, SOL_SOCKET

import psutil
import pytest
import websockets

from tests.deploy.launched import Up, alive
from tests.integration.mirrors import APPS, gates, pid_of, stalled, stopped
from tests.integration.peers import connect, read_response, refusal, settled
from tests.integration.processes import until

GET = b"GET / HTTP/1.1\r\nHost: a\r\n\r\n"


def up_with(*flags, **options):
    return Up("--port=0", "--admin=0", *flags, **{"cwd": APPS, **options})


def serving(up):
    return [each for each in psutil.Process(up.pid).children() if alive(each) and each.children()]


async def test_one_process_serves_preempts_and_shows_the_workers_metrics(send, tmp_path):
    with up_with("--wsgi=mirror:wsgi", "--slots=1") as up:
        [server], (large, small) = serving(up.wait_ready()), gates(tmp_path, 2)
        assert {each.status for each in server.net_connections()} == {"LISTEN"}
        first = send(up, "900s", large.spin)
        process = await large.process()
        second = send(up, "100s", small.spin)
        await until(lambda: stopped(process))
        large.open(), small.open()
        assert pid_of(await first) != pid_of(await second)
        await settled(up)
        metrics = up.get("/metrics")
        assert 'sizewise_requests_total{outcome="ok"} 2.0' in metrics
        assert float(re.search(r"\nsizewise_worker_busy_seconds_total (.*)", metrics)[1]) > 0
        assert "sizewise_worker_crashed_processes_total 0.0" in metrics


def test_it_loads_only_what_serving_needs():
    with Up("--port=0", "--wsgi=mirror:wsgi", cwd=APPS, env={"PYTHONPROFILEIMPORTTIME": "1"}) as up:
        loaded = set(re.findall(r"\| +(\w+)$", up.wait_ready().log, re.MULTILINE))
        assert "uvloop" in loaded and not loaded & {"aiohttp", "rich", "prometheus_client", "numpy"}


async def test_a_crash_refuses_no_connection_and_needs_no_temporary_folder(send, tmp_path):
    with up_with("--wsgi=mirror:wsgi", env={"TMPDIR": str(tmp_path)}) as up:
        family, [server] = up.wait_ready().family(), serving(up)
        assert not list(tmp_path.iterdir())
        tmp_path.rmdir()
        server.kill()
        await until(lambda: not alive(server))
        assert {each.status for each in await asyncio.gather(*(send(up) for _ in range(100)))} == {200}
        await until(lambda: not any(map(alive, family)))
        assert "killed by signal 9; restarting it in 0.1 s" in up.log
        up.signal(signal.SIGTERM)
        assert up.popen.wait(60) == 0


async def test_a_cluster_outlives_the_cleaning_of_its_temporary_folder(job, tmp_path):
    with up_with("--task=timer", "--workers=1", env={"TMPDIR": str(tmp_path)}) as up:
        up.wait_ready()
        for step in (
            lambda: up.signal(signal.SIGHUP) or up.wait_ready(),
            lambda: up.children("dispatcher")[0].kill(),
        ):
            shutil.rmtree(*tmp_path.iterdir())
            step()
        await until(lambda: any(each.net_connections() for each in up.children("dispatcher")))
        assert "refused" not in up.log and up.popen.poll() is None


async def test_many_cores_get_several_processes_on_one_port(send, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import os\nos.sched_getaffinity = lambda pid: range(17)")
    with up_with("--wsgi=mirror:wsgi", "--processes=2", env={"PYTHONPATH": str(tmp_path)}) as up:
        up.wait_ready()
        await until(lambda: len(serving(up)) == 2)
        names = set()
        for server in serving(up):
            server.suspend()
            names.add((await send(up)).headers["Job-Worker"])
            server.resume()
        assert names == {"local-1", "local-2"}
        family = up.family()
        up.signal(signal.SIGTERM)
        assert up.popen.wait(60) == 0
        await until(lambda: not any(map(alive, family)))


async def test_websockets_streams_and_timeouts_cross_the_link_in_memory(client, send, tmp_path):
    with up_with("--asgi=shell:app", "--timeout=1s") as up:
        url, large = up.wait_ready().url, bytes(range(256)) * 20_000
        async with websockets.connect(url.replace("http", "ws"), proxy=None, max_size=None) as socket:
            assert await socket.recv() == "hello"
            refusal(await send(up, path="/wait?30"), 504)
            await socket.send(large)
            assert await socket.recv() == large
        async with client.get(f"{url}/flood?pieces=500&progress={tmp_path / 'progress'}") as response:
            # The kernel would let the client's own buffer grow to 6 MB.
            response.connection.transport.get_extra_info("socket").setsockopt(SOL_SOCKET, SO_RCVBUF, 2**18)
            assert await asyncio.to_thread(stalled, tmp_path / "progress") < 100
            assert len(await response.read()) == 500 * 2**16
        await settled(up)
        up.signal(signal.SIGINT)  # The view that timed out still waits, and SIGTERM would give it the grace.


async def test_when_full_a_waiting_request_is_shed_and_one_that_has_begun_is_not(send, tmp_path):
    with up_with("--wsgi=mirror:wsgi", "--slots=1", "--scheduler=fcfs", "--max-jobs=2") as up:
        [gate] = gates(tmp_path, 1)
        running = send(up.wait_ready(), "900s", gate.spin)
        await gate.process()
        waiting = send(up, "100s")
        await until(lambda: up.status()["jobs"] == 2)
        small = send(up, "1s")
        assert "full" in refusal(await waiting, 503)
        gate.open()
        assert ((await running).status, (await small).status) == (200, 200)


def test_connections_wait_while_descriptors_are_short(start):
    prefix = "prlimit", "--nofile=256:256"
    worker = start.worker("--wsgi=mirror:wsgi", "--http=0", cwd=APPS, prefix=prefix)
    with ExitStack() as stack:
        connections = [stack.enter_context(connect(worker.url.removeprefix("http://"))) for _ in range(400)]
        for connection in connections:
            connection.sendall(GET)
        assert {read_response(connection).status for connection in connections} == {200}
    assert worker.log.count("only 256 open files are allowed") == 1


async def test_an_access_log_that_nobody_reads_drops_lines_and_counts_them(start, job, tmp_path):
    os.mkfifo(fifo := tmp_path / "log")
    dispatcher = start.dispatcher([start.worker("--task=timer")], f"--access-log={fifo}")
    with connect(dispatcher.address) as connection:
        while 'dropped_log_lines_total{log="access"} 0.0' in dispatcher.get("/metrics"):
            for _ in range(20):
                connection.sendall(b"GET /%s HTTP/1.1\r\nHost: a\r\nJob-Size: 0\r\n\r\n" % (b"a" * 50_000))
                assert read_response(connection).status == 200
    with fifo.open() as lines:
        assert json.loads(lines.readline())["status"] == 200


@pytest.mark.parametrize("source", ["raise RuntimeError('no database')", "import sys; sys.exit(3)"])
def test_code_that_cannot_be_loaded_is_one_line_and_status_2(tmp_path, source):
    (tmp_path / "app.py").write_text(source)
    with up_with("--wsgi=app:app", cwd=tmp_path) as up:
        assert up.popen.wait(60) == 2
        [line] = up.log.splitlines()
        assert "cannot load app:app" in line
