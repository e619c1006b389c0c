"""Hang-ups, new code, and replacing processes."""

import asyncio
import os
import shutil
import signal
import subprocess

import psutil
import pytest

from tests.deploy.launched import Up
from tests.integration.mirrors import APPS, AS_COMMAND, family, gates, gone, pid_of
from tests.integration.peers import holding, refusal
from tests.integration.processes import until
from tests.integration.runs import run

KINDS = {"wsgi": "--wsgi=mirror:wsgi", "command": f"--command={AS_COMMAND}"}
APP = """
import os, time
kept = []
def app(environ, start_response):
    kept.append(b"x" * int(environ["QUERY_STRING"] or 0))
    time.sleep(0.005)
    start_response("200 OK", [("Pid", str(os.getpid()))])
    return [b"%s"]
"""


@pytest.fixture(params=KINDS)
def worker(request, start):
    return start.worker(KINDS[request.param], "--http=0", cwd=APPS)


def write(folder, version):
    (folder / "site_of_mine.py").write_text(APP % version)
    shutil.rmtree(folder / "__pycache__", ignore_errors=True)


@pytest.mark.parametrize("direct", [False, True])
async def test_a_request_that_has_begun_runs_to_its_end_when_its_client_leaves(
    start, worker, send, tmp_path, direct
):
    front, (begun, waiting, later) = worker if direct else start.dispatcher([worker]), gates(tmp_path, 3)
    first = send(front, "100s", begun.spin, method="POST")
    await begun.process()
    second = send(front, "900s", waiting.spin, method="POST")
    await holding(worker, 2)
    second.cancel()  # Before the first, whose slot it would get.
    await holding(worker, 1)
    first.cancel()
    later.open()
    await send(front, "900s", later.spin, method="POST")  # It gets the slot once the hang-up has been seen.
    await holding(worker, 1)
    begun.open()
    await holding(worker, 0)
    assert begun.finished and not waiting.reached


async def test_a_stream_ends_at_its_next_write(start, worker, client, tmp_path):
    progress = tmp_path / "progress"
    async with client.get(f"{start.dispatcher([worker]).url}/flood?pieces=1000000&progress={progress}") as response:
        await response.content.readany()
    await holding(worker, 0)
    assert progress.stat().st_size < 1000


@pytest.mark.parametrize("leaves", [False, True])
async def test_the_timeout_still_ends_a_runaway(start, worker, send, tmp_path, leaves):
    dispatcher, [gate] = start.dispatcher([worker], "--timeout=1.5s"), gates(tmp_path, 1)
    request = send(dispatcher, None, gate.spin)
    await gate.process()
    if leaves:
        request.cancel()
    else:
        refusal(await request, 504)
    await holding(worker, 0)
    assert not gate.finished and "(--timeout)" in worker.log


@pytest.mark.parametrize("flag", ["--preload", "--no-preload"])
async def test_reloads_under_load_fail_no_request_and_bad_code_is_refused(start, job, tmp_path, flag):
    async def keep_asking():
        while True:
            answers.append(await job(dispatcher, method="POST"))

    write(tmp_path, "v0")
    worker = start.worker("--wsgi=site_of_mine:app", flag, cwd=tmp_path)
    dispatcher, answers = start.dispatcher([worker], "--retries=0", "--heartbeat-timeout=30"), []
    clients = [asyncio.create_task(keep_asking()) for _ in range(3)]
    for version in range(1, 11 if flag == "--preload" else 3):
        write(tmp_path, f"v{version}")
        worker.signal(signal.SIGHUP)
        await asyncio.to_thread(worker.wait_ready)
        assert (await job(dispatcher)).data == b"v%d" % version
    write(tmp_path, '"')
    worker.signal(signal.SIGHUP)
    await asyncio.to_thread(worker.wait_ready)
    assert "the old code stays" in worker.log and "SyntaxError" in worker.log
    assert (await job(dispatcher)).data == b"v%d" % version
    for each in clients:
        assert each.cancel()
    assert {each.status for each in answers} == {200}
    await until(lambda: len(family(worker)) <= 8)


async def test_old_children_finish_their_requests(start, send, tmp_path):
    worker, [gate] = start.worker(KINDS["wsgi"], "--http=0", cwd=APPS), gates(tmp_path, 1)
    slow = send(worker, None, gate.linger)
    child = await gate.process()
    template = child.parent()
    worker.signal(signal.SIGHUP)
    await asyncio.to_thread(worker.wait_ready)
    assert psutil.Process(pid_of(await send(worker))).parent() != template
    gate.open()
    assert pid_of(await slow) == child.pid
    await until(lambda: gone(child) and gone(template))


async def test_up_loads_new_code_from_where_a_link_now_points(job, tmp_path):
    for version in ("a", "b"):
        (tmp_path / version).mkdir()
        write(tmp_path / version, version)
    (current := tmp_path / "current").symlink_to("a")
    with Up("--port=0", "--wsgi=site_of_mine:app", cwd=current, env={"PWD": str(current)}) as up:
        assert (await job(up.wait_ready())).data == b"a"
        current.unlink()
        current.symlink_to("b")
        up.signal(signal.SIGHUP)
        up.wait_ready()
        assert (await job(up)).data == b"b"
        write(current, '"')
        up.signal(signal.SIGHUP)
        up.wait_ready()
        assert (await job(up)).data == b"b"
        await until(lambda: "cannot load the new code" in up.log)


@pytest.mark.parametrize(("flag", "most"), [("--max-requests=3", 3), ("--max-memory=100MiB", 10)])
async def test_a_worn_child_is_replaced_between_requests(start, job, tmp_path, flag, most):
    write(tmp_path, "v")
    worker = start.worker("--wsgi=site_of_mine:app", "--http=0", flag, cwd=tmp_path)
    pids = [(await job(worker, path=f"/?{10 * 2**20}")).headers["Pid"] for _ in range(25)]
    assert 2 <= max(map(pids.count, pids)) <= most
    await until(lambda: not psutil.pid_exists(int(pids[0])))


async def test_idle_children_retire(start, send):
    worker = start.worker(KINDS["wsgi"], "--http=0", cwd=APPS)
    assert (
        len(
            {
                pid_of(each)
                for each in await asyncio.gather(*(send(worker, None, "/sleep?seconds=1") for _ in "abcd"))
            }
        )
        == 4
    )
    await until(lambda: worker.status()["pool"]["processes"] == 2, timeout=60)


async def test_process_1_leaves_no_zombie(start, send):
    prefix = "unshare", "--pid", "--fork", "--mount-proc", "--kill-child", *(["-r"] if os.geteuid() else [])
    if subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("this machine allows no namespace of process IDs")
    flags = "--command=sh -c 'sleep 1 | cat'", "--http=0", "--on-hangup=interrupt"
    worker = start.worker(*flags, prefix=prefix)
    sent = [send(worker) for _ in range(20)]
    await until(lambda: worker.status()["pool"]["asleep"] > 10)
    for each in sent:
        each.cancel()
    await until(lambda: len(psutil.Process(worker.pid).children(recursive=True)) == 2)  # Itself and its reaper.


def test_check_imports_the_application(tmp_path):
    (file := tmp_path / "cluster.toml").write_text("format = 1\n[[workers]]\nwsgi = 'site_of_mine:app'")
    assert "No module named 'site_of_mine'" in run("check", file, status=2)[1]
    write(tmp_path, "v")
    assert "is valid" in run("check", file)[0]
