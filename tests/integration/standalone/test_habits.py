"""What users of gunicorn and uvicorn bring with them."""

import asyncio
import os
import stat
import subprocess
import sys

import psutil
import pytest

from tests.deploy.launched import Up
from tests.integration.peers import ask
from tests.integration.processes import Process, free_port, until
from tests.integration.standalone.test_releases import METRICS, names, release
from tests.integration.standalone.test_stopping import get, stopped

APP = """
import os
def app(environ, start_response):
    start_response("200 OK", [])
    return [f"{os.environ.get('MODE')} {os.getuid()} {os.environ.get('LISTEN_FDS')}".encode()]
async def asgi(scope, receive, send):
    await send({"type": "http.response.start", "status": 200})
    await send({"type": "http.response.body", "body": b"asgi"})
"""
WITH_HOOKS = """
import multiprocessing
wsgi_app, bind, workers = "app:app", "127.0.0.1:0", multiprocessing.cpu_count() * 2 + 1
raw_env, keepalive, timeout, forwarded_allow_ips = ["MODE=a=b"], 2, 30, "*"
accesslog, access_log_format = "-", '%(h)s "%(r)s" %(s)s %({x-team}i)s %(D)s'
def on_starting(server): server.log.info("on_starting")
def when_ready(server): server.log.info("when_ready")
def post_fork(server, worker): server.log.info("post_fork %s", worker.pid)
def post_worker_init(worker): worker.log.info("post_worker_init %s", worker.pid)
def worker_exit(server, worker): server.log.info("worker_exit %s", worker.pid)
def child_exit(server, worker): server.log.info("child_exit %s", worker.pid)
def on_exit(server): server.log.info("on_exit")
"""
FROM_VARIABLES = """
import os
bind = [f"127.0.0.1:{os.getenv('PORT', '80')}"]
worker_class, wsgi_app, chdir = "uvicorn.workers.UvicornWorker", "app:asgi", os.getenv("APP_HOME")
loglevel, errorlog, worker_tmp_dir, graceful_timeout = "INFO", "-", "/dev/shm", int(os.getenv("GRACE", "120"))
"""
FOR_PROMETHEUS = """
from prometheus_client import multiprocess
def child_exit(server, worker):
    multiprocess.mark_process_dead(worker.pid)
    server.log.info("child_exit")
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "app.py").write_text(APP)
    return tmp_path


def configured(folder, text, *flags, **env):
    (folder / "gunicorn.conf.py").write_text(text)
    return Up("--gunicorn-config=gunicorn.conf.py", "--slots=1", *flags, cwd=folder, env=env).wait_ready()


async def test_a_configuration_gives_the_application_its_settings_and_its_hooks(client, folder):
    with configured(folder, WITH_HOOKS) as up:
        assert (await get(client, up, "/", headers={"X-Team": "blue"})).startswith("a=b ")
        assert await stopped(up) == 0
        assert '127.0.0.1 "GET / HTTP/1.1" 200 blue ' in up.log and up.log.count("ignored in gunicorn.conf.py") == 1
        assert "keepalive (--client-timeout" in up.log
        hooks = "on_starting", "when_ready", "post_fork", "post_worker_init", "worker_exit", "child_exit", "on_exit"
        assert list(map(up.log.count, hooks)) == [1, 1, 2, 2, 2, 2, 1]


def test_on_starting_runs_once_for_all_workers(folder):
    with configured(folder, WITH_HOOKS, "--workers=2") as up:
        assert up.log.count("on_starting") == 1


async def test_a_configuration_for_uvicorn_workers_that_reads_variables(client, folder):
    (elsewhere := folder / "elsewhere").mkdir()
    with configured(elsewhere, FROM_VARIABLES, PORT=str(port := free_port()), APP_HOME=str(folder)) as up:
        assert up.address == f"127.0.0.1:{port}" and await get(client, up, "/") == "asgi"


async def test_a_gauge_stays_right_when_a_child_is_killed(client, folder):
    (folder / "app.py").write_text(METRICS)
    with configured(
        folder, FOR_PROMETHEUS, "--wsgi=app:app", "--port=0", PROMETHEUS_MULTIPROC_DIR=str(folder)
    ) as up:
        assert "live 1.0" in await get(client, up, "/")
        [template] = [each for each in up.family() if "sizewise.child" in each.cmdline() and each.children()]
        for child in template.children():
            child.kill()
        await until(lambda: up.log.count("child_exit") == 2)
        assert len(list(folder.glob("gauge_live*"))) == 1  # The template's.
        assert "live 1.0" in (text := await get(client, up, "/")) and "served_total 2.0" in text


def test_a_configuration_that_lies_unused_is_mentioned(folder):
    (folder / "gunicorn.conf.py").write_text("raise SystemExit")
    with Up("--port=0", "--wsgi=app:app", cwd=folder).wait_ready() as up:
        assert up.log.count("--gunicorn-config gunicorn.conf.py") == 1


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("--wsgi app:app --bind :8000", "--listen"),
        ("--wsgi app:app -b:8000", "--listen"),
        ("--asgi app:asgi --host=0.0.0.0", "--listen"),
        ("--wsgi app:app -w 4", "--slots"),
        ("--wsgi app:app --threads 4", "--processes"),
        ("app:app", "--wsgi app:app"),
        ("--wsgi app:app --user no-such-user --port 0", "that exist"),
        ("--wsgi app:app --listen fd://77", "cannot listen on fd://77"),
        ("--wsgi app:app --access-log-format $nothing", "no variable $nothing"),
        ("--gunicorn-config missing.py", "cannot run"),
        ("--gunicorn-config app.py", "has no wsgi_app"),
    ],
)
def test_a_habit_that_does_not_work_names_what_does(folder, words, advice):
    command = [sys.executable, "-P", "-m", "sizewise", "up", *words.split()]
    ended = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=60, check=False)
    assert ended.returncode and advice in ended.stderr and ended.stderr.count("\n") == 1


async def test_reload_follows_each_save_and_survives_an_import_that_fails(client, tmp_path):
    release(tmp_path, "one", "1 / 0")
    with Up("--port=0", "--wsgi=app:app", "--reload", cwd=tmp_path) as up:
        await until(lambda: "waiting for the next save" in up.log)
        assert "Traceback" in up.log and "1 / 0" in up.log
        release(tmp_path, "two")
        assert await names(client, await asyncio.to_thread(up.wait_ready)) == {"two"}
        release(tmp_path, "six")
        await until(lambda: "Reloaded." in up.log)
        assert await names(client, up) == {"six"}


def test_systemd_can_hold_the_socket(folder):
    activate = (
        "import os, socket, sys; listener = socket.create_server(('127.0.0.1', 0)); os.dup2(listener.fileno(), 9);"
        "os.dup2(9, 3); os.environ.update(LISTEN_FDS='1', LISTEN_PID=str(os.getpid()));"
        "os.execv(sys.argv[1], sys.argv[1:])"
    )
    up = Process("up", "--wsgi=app:app", cwd=folder, prefix=(sys.executable, "-c", activate))
    try:
        assert not up.wait_ready().address.endswith(":8080")
        assert ask(up.address, b"GET / HTTP/1.1\r\nHost: a\r\n\r\n").data.endswith(b" None")
    finally:
        up.close()


def test_a_unix_socket_has_the_mode_that_was_asked_for(folder):
    with Up(f"--listen=unix:{folder / 's'}", "--socket-mode=660", "--wsgi=app:app", cwd=folder).wait_ready():
        assert stat.S_IMODE((folder / "s").stat().st_mode) == 0o660


@pytest.mark.skipif(os.getuid() != 0, reason="only root can change its user")
def test_every_process_runs_as_the_user():
    runnable = not subprocess.run(
        ["test", "-x", sys.executable], user="nobody", extra_groups=[], check=False
    ).returncode
    with Up("--port=0", "--command=id -u", "--user=nobody", cwd="/") as up:
        if not runnable:
            assert up.popen.wait(30) == 2 and "nobody may not run" in up.log
            return
        up.wait_ready()
        assert {each.username() for each in (psutil.Process(up.pid), *up.family())} == {"nobody"}
        assert int(ask(up.address, b"GET / HTTP/1.1\r\nHost: a\r\n\r\n").data) > 0
