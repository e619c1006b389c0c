"""Nothing accepted is lost to a stop, a reload or an idle spell. Expected values are gunicorn's and uvicorn's."""

import asyncio
import contextlib
import signal
import sys
from http.client import HTTPConnection

import psutil
import pytest
import websockets

from tests.deploy.launched import Up, alive
from tests.integration.mirrors import APPS
from tests.integration.processes import until

WSGI, ASGI = "--wsgi=lifelong:wsgi", "--asgi=lifelong:asgi"
SERVE = f"--serve={sys.executable} -m uvicorn lifelong:asgi --port {{port}} --log-level warning"
COMMAND = """--command=sh -c '(sleep 2.5; echo job >> "$DONE") >/dev/null 2>&1 &'"""


@pytest.fixture
def done(tmp_path):
    (file := tmp_path / "done").touch()
    return file


def up_with(done, *flags, **env):
    return Up("--port=0", "--slots=1", *flags, cwd=APPS, env={"DONE": str(done), **env}).wait_ready()


async def get(client, up, path, **options):
    async with client.get(up.url + path, **options) as response:
        assert response.status == 200
        return await response.text()


async def stopped(up):
    up.signal(signal.SIGTERM)
    return await asyncio.to_thread(up.popen.wait, 25)


@pytest.mark.parametrize(
    ("flags", "kinds"),
    [
        ([WSGI], ["executor", "program", "thread"]),
        ([WSGI, "--workers=2"], ["executor", "program"]),
        ([ASGI], ["program", "task"]),
        ([SERVE], ["program", "task"]),
        ([COMMAND], ["job"]),
    ],
    ids=["wsgi", "cluster", "asgi", "serve", "command"],
)
async def test_work_that_outlives_its_response_gets_the_grace(client, done, flags, kinds):
    with up_with(done, *flags) as up:
        for kind in kinds:
            await get(client, up, f"/{kind}/{kind}/2.5")
        assert await stopped(up) == 0
        assert sorted(done.read_text().split()) == kinds and "killing" not in up.log


@pytest.mark.parametrize("command", ["up", "worker"])
async def test_no_connection_stays_open_to_bring_a_request_while_background_work_ends(start, done, command):
    with contextlib.ExitStack() as stack:
        if command == "up":
            server = stack.enter_context(up_with(done, WSGI))
        else:
            server = start.worker(WSGI, "--http=0", cwd=APPS, env={"DONE": str(done)})
        connection = HTTPConnection(server.url.removeprefix("http://"), timeout=20)
        stack.callback(connection.close)
        connection.request("GET", "/thread/long/600")
        assert connection.getresponse().read()
        server.signal(signal.SIGTERM)
        assert connection.sock.recv(1) == b"" and server.popen.poll() is None
        server.signal(signal.SIGINT)


async def test_a_slow_lifespan_shuts_down_in_every_copy(done):
    with up_with(done, ASGI, SHUTDOWN="2.5") as up:
        assert await stopped(up) == 0
        assert done.read_text().split() == ["lifespan"] * 3


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
async def test_what_outlasts_the_grace_is_killed_and_named(client, done, number):
    with up_with(done, WSGI, "--grace=300ms") as up:
        await get(client, up, "/program/late/600")
        [sleeper] = await until(lambda: [each for each in up.family() if each.name() == "sleep"])
        up.signal(number)
        await until(lambda: not alive(sleeper) and "still running" in up.log)
        assert f"'sleep' (process {sleeper.pid}" in up.log and "--grace" in up.log


async def test_a_child_with_work_of_its_own_is_not_idle_but_one_with_an_idle_executor_is(client, done):
    with up_with(done, WSGI) as up:

        async def four(*paths):
            return [
                psutil.Process(int(pid)) for pid in await asyncio.gather(*(get(client, up, each) for each in paths))
            ]

        *busy, idle = await four(
            *(f"/{each}?1" for each in ("thread/a/600", "program/b/600", "executor/c/600", "executor/d/0"))
        )
        await until(lambda: not alive(idle))
        assert all(map(alive, busy)) and "killing" not in up.log
        up.signal(signal.SIGINT)


@pytest.mark.parametrize("flags", [[ASGI], [SERVE], [ASGI, "--workers=2"]], ids=["asgi", "serve", "cluster"])
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
async def test_a_websocket_is_told_of_the_restart_at_once(done, flags, number):
    with up_with(done, *flags, "--grace=600s") as up:
        async with websockets.connect(f"ws://{up.address}/", proxy=None) as socket:
            await socket.send("hello")
            assert await socket.recv() == "hello"
            up.signal(number)
            await asyncio.wait_for(socket.wait_closed(), 25)
            assert socket.close_code == 1012
        assert number == signal.SIGHUP or await asyncio.to_thread(up.popen.wait, 25) == 0


@pytest.mark.parametrize("flags", [[], ["--workers=2"]], ids=["standalone", "cluster"])
async def test_gunicorns_signals_do_not_stop_it_and_sigusr1_reopens_the_logs(client, done, tmp_path, flags):
    access, own = tmp_path / "access", tmp_path / "own"
    with up_with(done, WSGI, *flags, f"--access-log={access}", LOG_FILE=str(own)) as up:
        access.rename(tmp_path / "access.1"), own.rename(tmp_path / "own.1")
        for number in signal.SIGUSR2, signal.SIGTTIN, signal.SIGTTOU, signal.SIGWINCH, signal.SIGUSR1:
            up.signal(number)
        await until(lambda: access.exists() and own.exists() and "ignoring SIGTTOU" in up.log)
        while "after" not in own.read_text():
            await get(client, up, "/log/after/0")
        up.signal(signal.SIGQUIT)
        assert await asyncio.to_thread(up.popen.wait, 25) == 0 and "unexpectedly" not in up.log


async def test_a_sighup_during_the_imports_waits_for_its_handler(client, done):
    with Up("--port=0", WSGI, cwd=APPS, env={"PYTHONPROFILEIMPORTTIME": "1"}) as up:
        await until(lambda: "cyclopts" in up.log)
        up.signal(signal.SIGHUP), up.signal(signal.SIGUSR1)
        assert await get(client, up.wait_ready(), "/")
        await until(lambda: "Reloaded." in up.log)


@pytest.mark.parametrize("flags", [[WSGI], [WSGI, "--workers=2"], ["--command=sh -c 'ulimit -n'"]])
async def test_the_application_gets_the_limit_on_files_that_we_were_given(client, flags, monkeypatch):
    monkeypatch.setattr("tests.deploy.launched._ONE_STREAM", ("sh", "-c", 'ulimit -Sn 512; exec "$@" >&2', "sh"))
    with Up("--port=0", *flags, cwd=APPS) as up:
        assert int(await get(client, up.wait_ready(), "/files")) == 512


async def test_a_session_stays_with_the_copy_that_gave_its_cookie_out(client, done):
    with up_with(done, ASGI, "--affinity=cookie:user") as up:

        async def log_in():
            async with client.get(f"{up.url}/login?0.3") as response:
                return {"Cookie": f"user={response.cookies['user'].value}"}, await response.text()

        sessions = await asyncio.gather(*(log_in() for _ in range(6)))
        assert len({pid for _, pid in sessions}) > 1
        for cookie, pid in sessions * 3:
            assert await get(client, up, "/", headers=cookie) == pid
