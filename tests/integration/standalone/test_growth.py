"""Growing the pool must not hurt the database, the memory or the sessions."""

import asyncio
import json
import signal
from collections import Counter

import pytest

from sizewise.child.frameworks import framework_in_command
from tests.deploy.launched import Up
from tests.integration.mirrors import APPS
from tests.integration.peers import ask
from tests.integration.processes import until
from tests.integration.runs import run

KEEPER = """
import os, socket, time
kept = []
def app(environ, start_response):
    while len(kept) < int(os.environ["EACH"]):
        connection = socket.create_connection(("127.0.0.1", int(os.environ["DATABASE"])))
        if not connection.recv(1):
            raise ConnectionError("too many clients already")
        kept.append(connection)
    while environ["PATH_INFO"] == "/locked" and not os.path.exists("gate"):
        time.sleep(0.01)
    time.sleep(0.05 * (environ["PATH_INFO"] == "/query"))
    start_response("200 OK", [])
    return [b"ok"]
"""
GREEDY = """
import os, time
def app(environ, start_response):
    if environ["PATH_INFO"] == "/large":
        held = b"x" * 50 * 2**20
        while not os.path.exists("gate"):
            time.sleep(0.01)
    start_response("200 OK", [])
    return [b"ok"]
"""
NO_SPARE_MEMORY = """
from sizewise.runtime import machine
machine.spare_memory = lambda for_others=0, real=machine.spare_memory: 0 if for_others else real()
"""


class Database:
    def __init__(self, allowed):
        self.allowed, self.open, self.peak, self.refused = allowed, 0, 0, 0

    async def __call__(self, reader, writer):
        if self.open < self.allowed:
            self.open += 1
            self.peak = max(self.peak, self.open)
            writer.write(b"+")
            await reader.read()
            self.open -= 1
        else:
            self.refused += 1
        writer.close()


def up(folder, code, *flags, **env):
    (folder / "app.py").write_text(code)
    return Up("--port=0", "--admin=0", "--wsgi=app:app", "--slots=1", *flags, cwd=folder, env=env).wait_ready()


async def test_a_locked_table_does_not_multiply_the_connections_and_is_blamed(tmp_path, job, send):
    async with await asyncio.start_server(database := Database(100), "127.0.0.1") as server:
        port = str(server.sockets[0].getsockname()[1])
        with up(tmp_path, KEEPER, EACH="4", DATABASE=port) as served:
            await job(served, path="/quick")
            locked = [send(served, path="/locked") for _ in range(40)]
            await until(lambda: "--connection-budget" in served.log)
            assert (await job(served, path="/quick")).status == 200
            status = served.status()
            assert status["worker"]["starved"] > 20 and status["held"]["routes"][0]["route"] == "GET /locked"
            assert status["demand_slots"] > 1
            assert (status["scarce"]["resource"], status["scarce"]["route"]) == ("processes", "GET /locked")
            assert "Processes held longest: GET /locked" in run(f"top {served.admin}")[0]
            assert json.loads(served.get("/tenants"))["tenants"] == {
                status["held"]["tenants"][0]["tenant"]: "127.0.0.1"
            }
            assert ask(served.admin, b"GET /tenants HTTP/1.1\r\nHost: shop.test\r\n\r\n").status == 403
            assert status["worker"]["connections"][f"127.0.0.1:{port}"] >= 4
            (tmp_path / "gate").touch()
            assert {each.status for each in await asyncio.gather(*locked)} == {200}
            assert 20 < database.peak <= 40


async def test_processes_that_cannot_connect_get_few_requests(tmp_path, job):
    async with await asyncio.start_server(database := Database(6), "127.0.0.1") as server:
        with up(tmp_path, KEEPER, EACH="1", DATABASE=str(server.sockets[0].getsockname()[1])) as served:

            async def client():
                return [(await job(served, path="/query")).status for _ in range(8)]

            await job(served, path="/query")
            statuses = Counter(
                each for some in await asyncio.gather(*(client() for _ in range(25))) for each in some
            )
            assert 1 <= statuses[500] == database.refused <= 3


async def test_large_requests_wait_for_memory_and_others_pass(tmp_path, job, send):
    (tmp_path / "sitecustomize.py").write_text(NO_SPARE_MEMORY)
    with up(tmp_path, GREEDY, PYTHONPATH=str(tmp_path)) as served:
        large = [send(served, path="/large") for _ in range(8)]
        await until(lambda: "memory is short" in served.log)
        await until(lambda: json.loads(served.get("/requests"))["states"] == {"asleep": 3, "queued": 5})
        assert (await job(served, path="/small")).status == 200
        (tmp_path / "gate").touch()
        assert {each.status for each in await asyncio.gather(*large)} == {200}


@pytest.mark.parametrize("flag", ["--wsgi=mirror:wsgi", "--asgi=mirror:asgi"])
async def test_a_route_limit_holds_requests_back_even_if_clients_leave(tmp_path, job, send, flag):
    with Up("--port=0", "--admin=0", flag, "--route-limit=GET /ling*=2", cwd=APPS).wait_ready() as served:

        def states():
            return json.loads(served.get("/requests"))["states"]

        held = []
        for count in range(1, 7):
            held.append(send(served, path=f"/linger?gate={tmp_path}/{count}"))
            await until(lambda count=count: sum(states().values()) == count)
        held.pop().cancel()
        await until(lambda: states()["queued"] == 3 and len(list(tmp_path.glob("*.pid"))) == 2)
        assert (await job(served)).status == 200 and len(list(tmp_path.glob("*.pid"))) == 2
        for count in range(1, 6):
            (tmp_path / str(count)).touch()
        assert {each.status for each in await asyncio.gather(*held)} == {200}


@pytest.mark.parametrize(
    ("code", "single"), [("app = shiny.App()", True), ("from mirror import asgi as app", False)]
)
def test_a_framework_with_sessions_gets_one_process_but_a_mere_import_does_not(tmp_path, code, single):
    (tmp_path / "shiny.py").write_text("class App:\n    async def __call__(self, scope, receive, send): pass")
    (tmp_path / "app.py").write_text(f"import shiny\n{code}")
    with Up("--port=0", "--admin=0", "--asgi=app:app", cwd=tmp_path, env={"PYTHONPATH": str(APPS)}) as served:
        assert (served.wait_ready().status()["worker"]["pool"]["processes"] == 1) == single
        assert ("Shiny keeps sessions in memory" in served.log) == single and "--processes 1" in served.log


@pytest.mark.parametrize(
    ("command", "script", "name"),
    [
        ("python -m streamlit run app.py", "", "Streamlit"),
        ("python app.py", "import os\nfrom nicegui import ui", "NiceGUI"),
        ("uvicorn app:app", "from mcp.server.fastmcp import FastMCP", "MCP"),
        ("python app.py", "from mcp import ClientSession\nimport gradio_client", ""),
    ],
)
def test_a_framework_is_recognised_behind_serve(tmp_path, command, script, name):
    (tmp_path / "app.py").write_text(script)
    assert framework_in_command(command.split(), tmp_path) == name


FORGETFUL = """
made = set()
async def app(scope, receive, send):
    if scope["type"] == "http":
        made.update(["/jobs/7"] * (scope["method"] == "POST"))
        status = 201 if scope["method"] == "POST" else 200 if scope["path"] in made else 404
        await send({"type": "http.response.start", "status": status})
        await send({"type": "http.response.body"})
"""


async def test_a_copy_that_lacks_what_another_has_made_is_noticed(tmp_path, job):
    (tmp_path / "app.py").write_text(FORGETFUL)
    with Up("--port=0", "--slots=1", "--asgi=app:app", cwd=tmp_path).wait_ready() as served:
        assert (await job(served, "1s", "POST", "/jobs")).status == 201  # A large request gets a copy of its own.
        assert (await job(served, "1ms", path="/jobs/7")).status == 404
        await until(lambda: "one copy answered 404 for 'GET /jobs/" in served.log)


async def test_a_reload_changes_a_route_limit_of_a_cluster_file(tmp_path, send):
    def limit(count):
        group = f'wsgi = "mirror:wsgi"\nchdir = "{APPS}"\nroute-limit = ["/linger={count}"]\nwarm-up = ["/"]'
        (tmp_path / "cluster.toml").write_text(f"format = 1\n[[workers]]\n{group}\nappend-forwarded-for = true")

    limit(1)
    with Up(tmp_path / "cluster.toml", "--port=0").wait_ready() as served:
        limit(3)
        served.signal(signal.SIGHUP)
        await until(lambda: "Reloaded" in served.log)
        held = [send(served, path=f"/linger?gate={tmp_path}/{number}") for number in range(3)]
        await until(lambda: len(list(tmp_path.glob("*.pid"))) == 3)
        for number in range(3):
            (tmp_path / str(number)).touch()
        assert {each.status for each in await asyncio.gather(*held)} == {200}
