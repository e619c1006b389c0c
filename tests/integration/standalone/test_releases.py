"""One release at a time, and children that come and go."""

import asyncio
import shutil
import signal
import sys

import pytest
import socketio

from tests.deploy.launched import Up
from tests.integration.processes import until
from tests.integration.standalone.test_stopping import get

APP = """
import os, threading, time
{at_import}
def app(environ, start_response):
    time.sleep(float(environ["QUERY_STRING"] or 0))
    start_response("200 OK", [])
    return [b"{name} %d" % os.getpid()]
"""
THREAD = "threading.Thread(target=time.sleep, args=[600], daemon=True).start()"
SERVER = """
from wsgiref.simple_server import make_server
if __name__ == "__main__":
    make_server("127.0.0.1", int(os.environ["PORT"]), app).serve_forever()
"""


def release(folder, name, at_import=""):
    folder.mkdir(exist_ok=True)
    (folder / "app.py").write_text(APP.format(name=name, at_import=at_import) + SERVER)


async def names(client, up, count=1, sleep=0):
    return {
        each.split()[0] for each in await asyncio.gather(*(get(client, up, f"/?{sleep}") for _ in range(count)))
    }


async def reloaded(up):
    up.signal(signal.SIGHUP)
    await asyncio.to_thread(up.wait_ready)


async def test_code_that_cannot_be_forked_changes_only_on_sighup(client, tmp_path):
    release(tmp_path, "old", THREAD)
    with Up("--port=0", "--slots=1", "--wsgi=app:app", cwd=tmp_path).wait_ready() as up:
        release(tmp_path, "newer", THREAD)
        assert await names(client, up, 12, 0.3) == {"old"}
        assert "app.py has changed" in up.log
        await reloaded(up)
        assert await names(client, up, 4, 0.1) == {"newer"}


async def test_a_server_is_not_replaced_from_changed_code_until_none_is_left(client, tmp_path):
    release(tmp_path, "old")
    with Up("--port=0", "--slots=1", f"--serve={sys.executable} app.py", cwd=tmp_path).wait_ready() as up:
        first, *others = [each for each in up.family() if each.cmdline()[1:] == ["app.py"]]
        release(tmp_path, "newer")
        first.kill()
        await until(lambda: "app.py has changed" in up.log)
        assert await names(client, up, 6) == {"old"}
        for each in others:
            each.kill()
        await until(lambda: "loading the new" in up.log)
        assert await names(client, up) == {"newer"}


@pytest.mark.parametrize("flags", [[], ["--workers=2"]], ids=["standalone", "cluster"])
@pytest.mark.parametrize("named_by", ["--chdir", "PWD"])
async def test_each_sighup_follows_the_link_though_old_releases_are_deleted(client, tmp_path, flags, named_by):
    def switch(name):
        release(tmp_path / name, name)
        (tmp_path / "next").symlink_to(name)
        (tmp_path / "next").replace(current)

    current = tmp_path / "current"
    switch("a")
    chdir, env = ([], {"PWD": str(current)}) if named_by == "PWD" else ([f"--chdir={current}"], {"PWD": ""})
    with Up("--port=0", "--slots=1", "--wsgi=app:app", *flags, *chdir, cwd=current, env=env).wait_ready() as up:
        for old, new in "ab", "bc":
            switch(new)
            assert await names(client, up, 4, 0.1) == {old}
            await reloaded(up)
            assert await names(client, up) == {new}
            shutil.rmtree(tmp_path / old)
        current.unlink()
        await reloaded(up)
        assert "reload refused" in up.log and "Traceback" not in up.log and await names(client, up) == {"c"}


METRICS = """
import prometheus_client as p
from prometheus_client.multiprocess import MultiProcessCollector
served, live = p.Counter("served", "a"), p.Gauge("live", "b", multiprocess_mode="livesum")
def app(environ, start_response):
    served.inc(), live.set(1)
    MultiProcessCollector(registry := p.CollectorRegistry())
    start_response("200 OK", [])
    return [p.generate_latest(registry)]
"""


async def test_children_that_come_and_go_reuse_prometheus_files(client, tmp_path):
    (tmp_path / "app.py").write_text(METRICS)
    (metrics := tmp_path / "metrics").mkdir()
    flags, env = ("--slots=1", "--max-requests=1"), {"PROMETHEUS_MULTIPROC_DIR": str(metrics)}
    with Up("--port=0", "--wsgi=app:app", *flags, cwd=tmp_path, env=env).wait_ready() as up:
        for _ in range(20):
            text = await get(client, up, "/")
            await until(lambda: len(list(metrics.glob("gauge_livesum*"))) == 1)  # The template's.
        assert "served_total 20.0" in text and "live 1.0" in text
        assert len(list(metrics.glob("counter*"))) < 8


ROTATING = """
import logging.handlers
logging.root.addHandler(handler := logging.handlers.TimedRotatingFileHandler("log", when="midnight"))
handler.rolloverAt -= 86400  # As if the import had been yesterday, and another child had rotated since.
def app(environ, start_response):
    logging.error("served")
    start_response("200 OK", [])
    return [b""]
"""


async def test_a_late_child_does_not_rotate_the_log_again(client, tmp_path):
    (tmp_path / "app.py").write_text(ROTATING)
    with Up("--port=0", "--wsgi=app:app", "--max-requests=1", cwd=tmp_path).wait_ready() as up:
        for _ in range(5):
            await get(client, up, "/")
        assert (tmp_path / "log").read_text().split() == ["served"] * 5


SOCKET_IO = """
import socketio
wsgi = socketio.WSGIApp(socketio.Server(async_mode="threading"))
asgi = socketio.ASGIApp(server := socketio.AsyncServer(async_mode="asgi"))
server.on("echo", lambda sid, data: data)
"""


@pytest.mark.parametrize(
    "flag", ["--asgi=app:asgi", f"--serve={sys.executable} -m uvicorn app:asgi --port {{port}}"]
)
async def test_socket_io_completes_every_session_with_no_flag(tmp_path, flag):
    async def session(number):
        client = socketio.AsyncClient(handle_sigint=False)
        await client.connect(up.url, transports=["polling"], wait_timeout=20)
        try:
            return await client.call("echo", number, timeout=20)
        finally:
            await client.eio.disconnect(abort=True)

    (tmp_path / "app.py").write_text(SOCKET_IO)
    with Up("--port=0", flag, "--grace=1s", cwd=tmp_path).wait_ready() as up:
        assert await asyncio.gather(*map(session, range(1, 21))) == list(range(1, 21))


def test_socket_io_under_wsgi_is_told_at_once_what_to_run(tmp_path):
    (tmp_path / "app.py").write_text(SOCKET_IO)
    with Up("--port=0", "--wsgi=app:wsgi", cwd=tmp_path).wait_ready() as up:
        assert "--processes 1 --serve 'gunicorn --threads 50 --bind 127.0.0.1:{port} app:wsgi'" in up.log
