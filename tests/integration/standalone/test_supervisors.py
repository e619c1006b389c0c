"""What systemd, Heroku and a deploy's pipeline expect."""

import asyncio
import json
import os
import signal
import socket
import subprocess
import sys

import psutil
import pytest

from tests.deploy.launched import Up
from tests.integration.mirrors import APPS, gates
from tests.integration.peers import ask
from tests.integration.processes import Process, free_port, until
from tests.integration.standalone.test_nginx import listens
from tests.integration.standalone.test_releases import METRICS, names, release
from tests.integration.standalone.test_stopping import get, stopped

GET = b"GET / HTTP/1.1\r\nHost: a\r\n\r\n"
ACTIVATE = """
import os, socket, sys
for place, port in enumerate(os.environ["PORTS"].split()):
    os.dup2((listener := socket.create_server(("127.0.0.1", int(port)))).fileno(), 100 + place)
    listener.close()
os.dup2(int(os.environ["SIZEWISE_LIFELINE"]), 99)
os.dup2(100, 3), os.dup2(101, 4)
os.environ.update(LISTEN_FDS="2", LISTEN_PID=str(os.getpid()), SIZEWISE_LIFELINE="99")
os.execv(sys.argv[1], sys.argv[1:])
"""


def command(*words, cwd=None):
    words = [sys.executable, "-P", "-m", "sizewise", *map(str, words)]
    return subprocess.run(words, cwd=cwd, capture_output=True, text=True, timeout=60, check=False)


@pytest.mark.parametrize(
    "flags", ["--wsgi=mirror:wsgi", "--asgi=mirror:asgi", "--wsgi=mirror:wsgi --dispatchers=2"]
)
async def test_sigterm_to_every_process_lets_requests_finish(send, tmp_path, flags):
    with Up("--port=0", "--slots=1", *flags.split(), cwd=APPS).wait_ready() as up:
        [gate] = gates(tmp_path, 1)
        asked = send(up, path=gate.spin)
        await gate.process()
        for each in psutil.Process(up.pid), *up.family():
            each.send_signal(signal.SIGTERM)
        await until(lambda: not listens(int(up.address.rpartition(":")[2])))
        gate.open()
        assert (answer := await asked).status == 200, (answer.data, up.log)
        assert await asyncio.to_thread(up.popen.wait, 30) == 0 and "unexpectedly" not in up.log


@pytest.mark.parametrize("flag", ["--wsgi=mirror:wsgi", "--task=timer"])
def test_the_main_process_says_when_it_is_ready(tmp_path, flag):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(path := str(tmp_path / "notify"))
        systemd.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
        systemd.settimeout(60)
        with Up("--port=0", "--workers=1", flag, cwd=APPS, env={"NOTIFY_SOCKET": path}) as up:
            said, sender = b"", 0
            while sender != up.pid:  # systemd ignores the others.
                said, [(_, _, credentials)], *_ = systemd.recvmsg(100, 100)
                sender = int.from_bytes(credentials[:4], sys.byteorder)
            assert said == b"READY=1"


@pytest.mark.parametrize("named", [False, True])
def test_every_activated_socket_is_served(named):
    ports = free_port(), free_port()
    flags = "--wsgi=mirror:wsgi", *[f"--listen=127.0.0.1:{ports[1]}"] * named
    variables = {"PORTS": "{} {}".format(*ports)}
    up = Process("up", *flags, cwd=APPS, env=variables, prefix=(sys.executable, "-c", ACTIVATE))
    try:
        up.wait_ready()
        assert [ask(f"127.0.0.1:{port}", GET).status for port in ports] == [200, 200]
    finally:
        up.close()


async def test_reload_waits_for_the_new_code_and_fails_for_a_broken_release(client, tmp_path):
    release(tmp_path, "one")
    with Up("--port=0", "--admin=0", "--wsgi=app:app", cwd=tmp_path).wait_ready() as up:
        release(tmp_path, "three", "1 / 0")
        for refused in command("reload", up.pid), command("check", "--wsgi=app:app", cwd=tmp_path):
            assert refused.returncode and "ZeroDivisionError" in refused.stderr and refused.stderr.count("\n") == 1
        assert await names(client, up) == {"one"}
        assert "ZeroDivisionError" in up.status()["release"]["refusal"] and "reload_refused 1" in up.get("/metrics")
        release(tmp_path, "four")
        assert not command("check", "--wsgi=app:app", cwd=tmp_path).returncode
        assert not command("reload", up.pid).returncode
        assert await names(client, up) == {"four"}
        assert (up.status()["release"]["refusal"], up.status()["release"]["folder"]) == (None, str(tmp_path))
    assert "is not `sizewise up`" in command("reload", os.getpid()).stderr


@pytest.mark.parametrize("flag", ["--wsgi=mirror:wsgi", "--asgi=mirror:asgi"])
async def test_a_release_takes_no_traffic_until_it_has_answered_its_warm_up(job, tmp_path, flag):
    [gate] = gates(tmp_path, 1)
    gate.open()
    with Up("--port=0", "--slots=1", flag, f"--warm-up={gate.linger}", cwd=APPS).wait_ready() as up:
        for each in tmp_path.iterdir():
            each.unlink()
        up.signal(signal.SIGHUP)
        new = await gate.process()
        assert (answer := await job(up)).status == 200 and json.loads(answer.data)["pid"] != new.pid
        assert "Reloaded" not in up.log
        gate.open()
        await until(lambda: "Reloaded" in up.log)
        assert (await job(up)).status == 200
    refused = command("up", "--port=0", flag, "--warm-up=http://shop.test/status?code=503", cwd=APPS)
    assert refused.returncode and "status 503" in refused.stderr


ENDLESS = """
import asyncio
from sse_starlette import EventSourceResponse
async def app(scope, receive, send):
    async def ticks():
        while True:
            yield "tick"
            await asyncio.sleep(0.05)
    if scope["type"] == "http":
        await EventSourceResponse(ticks())(scope, receive, send)
"""


async def test_an_endless_stream_of_events_does_not_hold_up_a_stop(client, tmp_path):
    (tmp_path / "app.py").write_text(ENDLESS)
    with Up("--port=0", "--slots=1", "--asgi=app:app", "--grace=10m", cwd=tmp_path).wait_ready() as up:
        async with client.get(up.url) as response:
            assert b"tick" in await response.content.readline()
            assert await stopped(up) == 0


@pytest.mark.parametrize("exists", [True, False])
async def test_an_application_may_wipe_or_make_its_metrics_folder_after_the_import(client, tmp_path, exists):
    wipe = "import prometheus_client, os, shutil\nshutil.rmtree('m', ignore_errors=True)\nos.mkdir('m')\n"
    (tmp_path / "app.py").write_text(wipe + METRICS)
    if exists:
        (tmp_path / "m").mkdir()
    variables = {"PROMETHEUS_MULTIPROC_DIR": str(tmp_path / "m")}
    with Up("--port=0", "--wsgi=app:app", "--max-requests=2", cwd=tmp_path, env=variables).wait_ready() as up:
        await asyncio.gather(*(get(client, up, "/") for _ in range(19)))
        assert "served_total 20.0" in await get(client, up, "/")


def test_a_copys_own_socket_serves_nobody_but_us():
    with Up("--port=0", "--slots=1", "--asgi=mirror:asgi", cwd=APPS).wait_ready() as up:
        names = {each.laddr for process in up.family() for each in process.net_connections("unix")}
        abstract = [name for name in names if name.startswith("@")]
        for name in abstract:
            with socket.socket(socket.AF_UNIX) as stranger:
                stranger.connect("\0" + name[1:])
                stranger.sendall(GET)
                assert stranger.recv(100).startswith(b"HTTP/1.1 500")
        assert abstract
