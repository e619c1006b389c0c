"""`--asgi` and `--serve`: copies of an HTTP server."""

import asyncio
import json
import shlex
import shutil
import signal
import sys

import psutil
import pytest
import websockets

from tests.integration.mirrors import APPS, family, gates, gone, pid_of, stopped
from tests.integration.peers import holding, refusal, settled
from tests.integration.processes import until
from tests.integration.runs import run

PYTHON = shlex.quote(sys.executable)
KINDS = {"asgi": "--asgi=shell:app", "serve": f"--serve={PYTHON} shell.py"}
NODE = """
require("node:http").createServer((request, response) => {
  if (request.url === "/spin") for (;;);
  response.end(JSON.stringify({pid: process.pid}));
}).listen(process.argv[2], "localhost");
"""


@pytest.fixture(params=KINDS.values(), ids=KINDS)
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def pair(shared):
    worker = shared.worker(KINDS["asgi"], "--http=0", cwd=APPS)
    return shared.dispatcher([worker]), worker


def socket_to(front, path="/"):
    return websockets.connect(front.url.replace("http", "ws") + path, proxy=None, max_size=None)


async def test_a_large_request_is_preempted_and_small_ones_share_a_copy_that_never_is(start, kind, send, tmp_path):
    worker, (large, medium) = start.worker(kind, "--http=0", cwd=APPS), gates(tmp_path, 2)
    first = send(worker, "100s", large.spin)
    preempted = await large.process()
    second = send(worker, "30s", medium.spin)
    running = await medium.process()
    await until(lambda: stopped(preempted))
    [sharing] = {pid_of(each) for each in await asyncio.gather(*(send(worker, "1ms") for _ in range(20)))}
    assert len({sharing, running.pid, preempted.pid}) == 3
    large.open(), medium.open()
    assert (pid_of(await first), pid_of(await second)) == (preempted.pid, running.pid)


async def test_a_request_in_a_thread_is_charged_for_its_cpu_time_while_small_ones_pass(pair, start, send, tmp_path):
    log, [large] = tmp_path / "log", gates(tmp_path, 1)
    front = start.dispatcher([pair[1]], f"--access-log={log}")
    first = send(front, "1ms", large.spin)
    process = await large.process()
    before, small = sum(process.cpu_times()[:2]), 3
    for tenths in 1, 2, 3:
        await until(lambda tenths=tenths: sum(process.cpu_times()[:2]) > before + tenths / 10)
        while pid_of(await send(front, "1ms")) != process.pid:  # A busy machine can silence the copy for a moment.
            small += 1
            assert small < 200
    large.open()
    await first
    await until(lambda: log.read_text().count("\n") == small + 1)
    lines = [json.loads(line) for line in log.read_text().splitlines()]
    assert all(each["work"] <= each["response"] for each in lines[:small])
    assert sum(each["work"] for each in lines) > 0.28


@pytest.mark.parametrize("size", ["1ms", None, "1s"])
async def test_many_more_requests_can_wait_than_there_are_copies(pair, send, size):
    dispatcher, worker = pair
    sent = [send(dispatcher, size, "/wait?600") for _ in range(100)]
    await until(lambda: sum(worker.status()["pool"][state] for state in ("asleep", "sharing")) >= 100)
    assert worker.status()["pool"]["processes"] <= 4 and (await send(dispatcher)).status == 200
    assert not any(each.done() for each in sent)
    for each in family(worker):
        if any(connection.laddr for connection in each.net_connections("unix")):
            each.kill()
    await holding(worker, 0)
    await until(lambda: worker.status()["pool"]["processes"] >= 3)


@pytest.mark.parametrize("front", [0, 1], ids=["dispatcher", "worker"])
async def test_websockets_pass_both_ways_and_hold_no_slot(pair, front, tmp_path):
    [gate], large = gates(tmp_path, 1), bytes(range(256)) * 20_000
    async with socket_to(pair[front], f"/?gate={gate.path}") as socket:
        assert await socket.recv() == "hello"
        await holding(pair[1], 0)
        await settled(pair[0])
        for message in ("é", large, "last"):
            await socket.send(message)
            assert await socket.recv() == message
    await until(lambda: gate.unwound)
    async with socket_to(pair[front]) as socket:
        await socket.send("goodbye")
        await socket.wait_closed()
        assert socket.close_code == 4321
    with pytest.raises(websockets.InvalidStatus, match="403"):
        await socket_to(pair[front], "/refuse")


async def test_events_arrive_as_they_are_written(pair, client, tmp_path):
    [gate] = gates(tmp_path, 1)
    async with client.get(f"{pair[0].url}/events?gate={gate.path}") as response:
        assert await response.content.readuntil(b"\n\n") == b"data: first\n\n"
        gate.open()
        assert await response.read() == b"data: second\n\n"


async def test_each_copy_runs_the_lifespan_and_hears_of_the_true_client(start, job):
    worker = start.worker(KINDS["asgi"], "--http=0", "--root-path=/shop", cwd=APPS)
    proxied = {"X-Forwarded-For": "203.0.113.9", "X-Forwarded-Proto": "https"}
    seen = json.loads((await job(worker, path="/shop/scope", headers=proxied)).data)
    assert seen["started"] == [seen["pid"]]
    assert (seen["scheme"], seen["client"][0]) == ("https", "203.0.113.9")
    assert (seen["root_path"], seen["path"]) == ("/shop", "/shop/scope")


async def test_a_crash_fails_only_its_own_request(start, kind, send, tmp_path):
    worker, [gate] = start.worker(kind, "--http=0", "--slots=2", cwd=APPS), gates(tmp_path, 1)
    bystander = send(worker, "10s", gate.spin)
    await gate.process()
    assert "gave no answer" in refusal(await send(worker, "1s", "/die"), 502)
    gate.open()
    assert (await bystander).status == 200
    await until(lambda: (pool := worker.status()["pool"])["crashed"] == 1 and pool["processes"] >= 4)


async def test_a_request_runs_to_its_end_when_its_client_leaves(start, kind, send, tmp_path):
    worker, [gate] = start.worker(kind, cwd=APPS), gates(tmp_path, 1)
    request = send(dispatcher := start.dispatcher([worker]), "10s", gate.spin, method="POST")
    await gate.process()
    request.cancel()
    await holding(dispatcher, 0)
    gate.open()
    await holding(worker, 0)
    assert gate.finished


async def test_new_code_and_worn_copies_fail_no_request(start, kind, job, tmp_path):
    async def keep_asking():
        while True:
            answers.append(await job(worker, "1ms", "POST", "/scope"))
            await asyncio.sleep(0.02)

    for name in ("shell.py", "mirror.py"):
        shutil.copy(APPS / name, tmp_path)
    worker, answers = start.worker(kind, "--http=0", "--max-requests=40", cwd=tmp_path), []
    asking, code = asyncio.create_task(keep_asking()), (APPS / "shell.py").read_text()
    for text in (code.replace("first", "the second"), "raise ValueError('no good')"):
        (tmp_path / "shell.py").write_text(text)
        worker.signal(signal.SIGHUP)
        await asyncio.to_thread(worker.wait_ready)
        assert json.loads((await job(worker, path="/scope")).data)["version"] == "the second"
    (tmp_path / "shell.py").write_text(code)
    await until(lambda: len(answers) > 100)
    assert asking.cancel() and "no good" in worker.log
    pids = list(map(pid_of, answers))
    assert max(map(pids.count, pids)) <= 40


@pytest.mark.skipif(not shutil.which("node"), reason="Node.js is not installed")
async def test_a_runaway_in_node_is_ended_and_no_copy_outlives_the_worker(start, send, tmp_path):
    (tmp_path / "server.js").write_text(NODE)
    worker = start.worker("--serve=node server.js {port}", cwd=tmp_path)
    dispatcher = start.dispatcher([worker], "--timeout=2s")
    runaway = send(dispatcher, "10s", "/spin")
    await holding(worker, 1)
    assert "node" in psutil.Process(pid_of(await send(dispatcher, "1ms"))).cmdline()[0]
    refusal(await runaway, 504)
    await holding(worker, 0)
    copies = family(worker)
    worker.signal(signal.SIGKILL)
    await until(lambda: all(map(gone, copies)))


async def test_a_copy_ends_with_its_worker_even_if_the_reaper_does_nothing(start):
    worker = start.worker(f"--serve={sys.executable} -m http.server --bind 127.0.0.1 {{port}}", "--processes=1")
    [reaper] = [each for each in family(worker) if each.cmdline()[-1].endswith("reaper.py")]
    [copy] = set(family(worker)) - {reaper}
    reaper.suspend()
    try:
        worker.signal(signal.SIGKILL)
        await until(lambda: gone(copy))
    finally:
        reaper.resume()


@pytest.mark.parametrize(
    ("flags", "causes"),
    [
        (["--serve=sh -c 'echo no database; exit 3'"], ["status 3", "no database"]),
        (["--serve=sh -c 'echo thinking >&2; sleep 60'", "--start-timeout=1s"], ["--start-timeout", "thinking"]),
        (["--serve=no-such-server"], ["no-such-server"]),
        (["--wsgi=mirror:asgi"], ["serve it with --asgi"]),
        (["--asgi=mirror:wsgi"], ["serve it with --wsgi"]),
    ],
)
def test_a_server_that_cannot_start_stops_the_worker_with_one_line(flags, causes):
    [line] = run("worker --listen=0", *flags, status=2, cwd=APPS)[1].splitlines()
    assert all(cause in line for cause in causes), line
