"""The launcher, with real children: boot, restart, stop and reload."""

import asyncio
import contextlib
import os
import pty
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.deploy.launched import Up, alive
from tests.integration.processes import free_port, until

SMALL = "--port=0", "--admin=0", "--workers=1", "--task=timer"


def cluster_file(folder, dispatchers="", workers=""):
    path = folder / "cluster.toml"
    path.write_text(f"format = 1\n[dispatchers]\nlisten = 0\nadmin = 0\n{dispatchers}\n[[workers]]\n{workers}")
    return path


def serves(up):
    with contextlib.suppress(OSError):
        return up.get("/readyz")


def linked(process):
    return any(each.status == "ESTABLISHED" for each in process.net_connections())


async def reloaded(up):
    up.signal(signal.SIGHUP)
    await asyncio.to_thread(up.wait_ready)


@contextlib.asynccontextmanager
async def posting(job, up):
    """Keeps requests in flight that are not safe to repeat, so that no retry can hide a lost one."""
    answers, done = [], asyncio.Event()

    async def post():
        while not done.is_set():
            response = await job(up, method="POST", data=b"x")
            answers.append((response.status, response.data))

    clients = [asyncio.create_task(post()) for _ in range(3)]
    try:
        yield answers
    finally:
        done.set()
        await asyncio.gather(*clients)


def test_the_curl_line_works_and_variables_reach_only_the_launcher():
    variables = {"SIZEWISE_WORKERS": "2", "SIZEWISE_ADMIN": str(free_port()), "SIZEWISE_SECRET": "shared"}
    with Up("--port=0", "--dispatchers=1", env=variables) as up:
        up.wait_ready()
        line = up.log.splitlines()[-1]
        answer = subprocess.run(
            line, shell=True, capture_output=True, text=True, env={**os.environ, "no_proxy": "*"}
        )
        assert answer.stdout.startswith("HTTP/1.1 200")
        assert any(f"Job-Worker: {up.printed(f'worker {n}')}\n" in answer.stdout for n in (1, 2))
        ours = {name for name in up.children("worker")[0].environ() if name.startswith("SIZEWISE_")}
        assert ours == {"SIZEWISE_SECRET", "SIZEWISE_LIFELINE", "SIZEWISE_LAUNCHED"}


async def test_children_that_die_come_back_on_their_ports_ever_more_slowly(job):
    with Up(*SMALL) as up:
        up.wait_ready()
        for role in ("dispatcher", "worker", "worker"):
            (old,) = up.children(role)
            old.kill()
            await until(lambda old=old, role=role: any(new != old and linked(new) for new in up.children(role)))
            await until(lambda: serves(up))
            assert (await job(up, "1ms")).headers["Job-Worker"] == up.printed("worker 1")
        pauses = [line.split("restarting it in ")[1] for line in up.log.splitlines() if "signal 9; rest" in line]
        assert pauses == ["0.1 s", "0.1 s", "0.2 s"]


async def test_a_restart_that_fails_at_boot_stops_the_cluster(tmp_path):
    (app := tmp_path / "app.py").write_text("def app(environ, start_response): ...")
    with Up(cluster_file(tmp_path, workers="wsgi = 'app:app'\nprocesses = 1")) as up:
        family = up.wait_ready().family()
        app.write_text("raise RuntimeError('no database')")
        up.children("worker")[0].kill()
        assert up.popen.wait(60) == 2
        assert up.log.splitlines()[-1].startswith("sizewise: worker 1: --wsgi: cannot load app:app")
        await until(lambda: not any(map(alive, family)))


def test_a_port_in_use_is_one_line_and_leaves_no_files(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with Up(f"--port={port}", "--workers=2", env={"TMPDIR": str(tmp_path)}) as up:
            assert up.popen.wait(60) == 1
            assert up.log == f"sizewise: dispatcher 1: cannot listen on 127.0.0.1:{port}: Address already in use\n"
    assert not list(tmp_path.iterdir())


def test_workers_that_all_refuse_their_flags_are_one_line_and_status_2():
    with Up("--port=0", "--workers=2", "--wsgi=no_such_module:app") as up:
        assert up.popen.wait(60) == 2
        (line,) = up.log.splitlines()
        assert "cannot load no_such_module:app" in line


async def test_sigterm_finishes_accepted_jobs_and_exits_0(job):
    with Up(*SMALL) as up:
        family = up.wait_ready().family()
        answer = asyncio.create_task(job(up, "1s"))
        await until(lambda: up.status()["jobs"])
        up.signal(signal.SIGTERM)
        assert (await answer).status == 200
        assert up.popen.wait(60) == 0
        assert not any(map(alive, family))


@pytest.mark.parametrize(
    "signals", [[signal.SIGINT], [signal.SIGKILL], [signal.SIGTERM, signal.SIGINT]], ids=["int", "kill", "hurry"]
)
async def test_no_process_outlives_the_launcher_even_in_mid_job(job, signals, tmp_path):
    flags = "--port=0", "--admin=0", "--workers=1", "--command=sleep 600", "--grace=10m"
    with Up(*flags, env={"TMPDIR": str(tmp_path)}) as up:
        answer = asyncio.create_task(job(up.wait_ready()))
        await until(lambda: any(each.name() == "sleep" for each in up.family()))
        family = up.family()
        for number in signals:
            up.signal(number)
            await until(lambda: not serves(up))
        await until(lambda: not any(map(alive, family)))
        assert up.popen.wait(60) == (-9 if signal.SIGKILL in signals else 0)
        await asyncio.gather(answer, return_exceptions=True)


async def test_ctrl_c_during_a_boot_that_hangs(tmp_path):
    (tmp_path / "app.py").write_text("open('booting', 'w').close(); import time; time.sleep(600)")
    with Up("--port=0", "--workers=1", "--wsgi=app:app", cwd=tmp_path) as up:
        await until((tmp_path / "booting").exists)
        family = up.family()
        up.signal(signal.SIGINT)
        await until(lambda: not any(map(alive, family)))
        assert (up.popen.wait(60), up.log) == (0, "")


async def test_sighup_from_a_closed_terminal_stops_the_cluster():
    terminal, theirs = pty.openpty()
    with subprocess.Popen([sys.executable, "-m", "sizewise", "up", *SMALL], stdout=theirs, stderr=theirs) as up:
        try:
            os.close(theirs)
            with open(terminal) as screen:  # noqa: PTH123
                next(line for line in screen if "curl" in line)
            up.send_signal(signal.SIGHUP)
            assert up.wait(60) == 0
        finally:
            up.kill()


@pytest.mark.parametrize("fixed_port", [False, True])
async def test_reload_changes_workers_and_policy_with_no_failed_request(job, tmp_path, fixed_port):
    listen = f"listen = {free_port() if fixed_port else 0}"
    says = listen + """\ncommand = "sh -c 'sleep 0.05; printf {}'" """
    with Up(cluster_file(tmp_path, "policy = 'lwl'", says.format("old"))) as up:
        address = up.wait_ready().printed("worker 1")
        dispatchers, (old,) = up.children("dispatcher"), up.children("worker")
        async with posting(job, up) as answers:
            await until(lambda: answers)
            cluster_file(tmp_path, "policy = 'jsq'", says.format("new"))
            await reloaded(up)
            await until(lambda: (200, b"new") in answers)
        assert set(answers) == {(200, b"old"), (200, b"new")}
        assert up.status()["policy"] == "jsq"
        assert ((await job(up)).headers["Job-Worker"] == address) == fixed_port
        assert (up.children("dispatcher"), len(up.children("worker")), alive(old)) == (dispatchers, 1, False)


async def test_reload_scales_and_leaves_unchanged_processes_alone(job, tmp_path):
    with Up(cluster_file(tmp_path, workers="task = 'timer'")) as up:
        first = set(up.wait_ready().family())
        cluster_file(tmp_path, "count = 2", "task = 'timer'\ncount = 2")
        await reloaded(up)
        assert len(set(up.family()) - first) == len(first) == 2
        assert [worker["state"] for worker in up.status()["workers"]] == ["up", "up"]
        cluster_file(tmp_path, workers="task = 'timer'")
        await reloaded(up)
        assert set(up.family()) == first


async def test_a_bad_reload_is_refused_and_the_old_settings_stay(job, tmp_path):
    with Up(cluster_file(tmp_path, "policy = 'lwl'", "task = 'timer'")) as up:
        family = up.wait_ready().family()
        for dispatchers, workers, cause in [
            ("policy = ", "", "is not TOML"),
            ("policy = 'best'", "", "unknown policy 'best'"),
            ("policy = 'jsq'", "wsgi = 'no_such_module:app'", "cannot load no_such_module:app"),
            ("secret-file = 'absent'", "secret-file = 'absent'", "takes a file to read"),
        ]:
            cluster_file(tmp_path, dispatchers, workers)
            await reloaded(up)
            last = up.log.splitlines()[-1]
            assert "reload refused" in last and cause in last
            assert (up.status()["policy"], (await job(up, "1ms")).status, up.family()) == ("lwl", 200, family)


def test_local_sh_runs_up_from_any_folder(tmp_path):
    """With an environment that is already made, since making one takes the network."""
    (tmp_path / "venv").mkdir()
    (tmp_path / "venv/bin").symlink_to(Path(sys.executable).parent)
    (tmp_path / "venv/.has-base").touch()
    (tmp_path / "my cluster.toml").write_text("format = 2")
    script = Path(__file__).parents[2] / "deploy/local.sh"
    variables = {**os.environ, "VENV": "venv"}
    result = subprocess.run(
        [script, "my cluster.toml"], cwd=tmp_path, env=variables, capture_output=True, text=True
    )
    assert result.returncode == 2
    assert result.stderr.startswith("sizewise: my cluster.toml: format 2 needs a newer Sizewise")
