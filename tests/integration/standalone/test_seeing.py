"""An operator's questions, each answered by one look: what runs, where it is stuck, who spends, which request."""

import asyncio
import json
import re
import signal

import pytest

from tests.deploy.launched import Up
from tests.integration.mirrors import APPS, gates, stopped
from tests.integration.peers import ask
from tests.integration.processes import until
from tests.integration.runs import run

STUCK = """
import asyncio, json, time
def computes():
    while True: pass
def sleeps():
    time.sleep(600)
async def awaits():
    await asyncio.sleep(600)
def wsgi(environ, start_response):
    globals().get(environ["PATH_INFO"][1:], dict)()
    start_response("200 OK", [])
    return [json.dumps([environ["HTTP_X_REQUEST_ID"], environ["HTTP_X_REQUEST_START"]]).encode()]
async def asgi(scope, receive, send):
    if scope["type"] == "http":
        match scope["path"]:
            case "/awaits": await awaits()
            case "/sleeps": await asyncio.to_thread(sleeps)
            case "/computes": computes()
        ours = [value.decode() for name, value in sorted(scope["headers"]) if name.startswith(b"x-request-")]
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body", "body": json.dumps(ours).encode()})
"""


@pytest.fixture
def serve(start, tmp_path):
    def started(*flags, cwd=tmp_path):
        up = start.enter_context(Up("--port=0", "--admin=0", "--slots=1", *flags, cwd=cwd))
        start.callback(up.signal, signal.SIGINT)
        return up.wait_ready()

    (tmp_path / "stuck.py").write_text(STUCK)
    return started


async def test_requests_and_top_show_what_runs_and_no_secret(serve, send, tmp_path):
    up, (large, small) = (
        serve("--wsgi=mirror:wsgi", "--tenant=header:X-Key", "--fair-share=0", cwd=APPS),
        gates(tmp_path, 2),
    )
    send(up, "900s", large.spin, headers={"X-Key": "hunter2"})
    first = await large.process()
    send(up, "100s", small.spin)
    second = await small.process()

    def listing():
        rows = json.loads(up.get("/requests"))["requests"]
        return [row["state"] for row in rows] == ["paused", "running"] and rows

    paused, running = await until(listing)
    assert (paused["pid"], running["pid"], paused["estimate"]) == (first.pid, second.pid, 900)
    assert paused["cpu"] > 0 and running["age"] < paused["age"] and paused["target"] == large.spin.partition("?")[0]
    assert "hunter2" not in up.get("/requests") and str(tmp_path) not in up.get("/requests")
    assert re.search(rf"{first.pid} +(paused|running)", run(f"top {up.admin}")[0])


def test_top_cuts_nothing_off_what_it_prints_once(monkeypatch, capsys):
    from sizewise.deploy import top

    row = {"pid": 1, "state": "running", "age": 1, "cpu": 1, "estimate": 1, "tenant": "a" * 40, "method": "GET"}
    monkeypatch.setattr(top, "_fetch", lambda *_: {"states": {}, "requests": [{**row, "target": "/long" * 40}]})
    top.top("1", once=True)
    assert f"{'a' * 40} GET {'/long' * 40}" in capsys.readouterr().out


def test_top_shows_a_clients_text_as_text(monkeypatch, capsys):
    from sizewise.deploy import top

    row = {"pid": 1, "state": "running", "age": 1, "cpu": None, "estimate": 1, "tenant": "[red]a", "method": "GET"}
    monkeypatch.setattr(top, "_fetch", lambda *_: {"states": {}, "requests": [{**row, "target": "/\x1b[2J"}]})
    top.top("1")
    assert all(text in (shown := capsys.readouterr().out) and "[red]a" in shown for text in ["/\\x1b[2J"])


@pytest.mark.parametrize(
    ("kind", "view"),
    [("wsgi", "computes"), ("wsgi", "sleeps"), ("asgi", "awaits"), ("asgi", "sleeps"), ("asgi", "computes")],
)
@pytest.mark.parametrize("flag", ["--slow-request", "--timeout"])
async def test_a_slow_request_logs_its_stack_once(serve, send, kind, view, flag):
    up = serve(f"--{kind}=stuck:{kind}", f"{flag}=500ms")
    send(up, path=f"/{view}?secret")
    await until(lambda: re.search(rf'stuck.py", line \d+,? in {view}', up.log))
    assert up.log.count(f"slow request 'GET /{view}'") == 1


async def test_a_paused_request_logs_its_stack_too(serve, send, tmp_path):
    up, (large, small) = (
        serve("--wsgi=mirror:wsgi", "--size-is=wall", "--slow-request=2s", cwd=APPS),
        gates(tmp_path, 2),
    )
    send(up, "900s", large.spin)
    process = await large.process()
    send(up, "100s", small.spin)
    await until(lambda: up.log.count("Stack (most recent call first)") == 2 and stopped(process))


async def test_the_work_of_routes_and_tenants_and_the_demand_are_metrics(serve, job):
    up = serve("--wsgi=mirror:wsgi", "--tenant=header:X-Key", "--show-tenants", cwd=APPS)
    await job(up, path="/burn?seconds=0.3", headers={"X-Key": "acme"})
    await until(lambda: up.status()["tenants"])
    metrics = dict(line.rsplit(" ", 1) for line in up.get("/metrics").splitlines() if line[0] != "#")
    assert float(metrics['sizewise_route_work_seconds_total{route="GET /burn"}']) > 0.1
    assert float(metrics['sizewise_tenant_work_seconds_total{tenant="acme"}']) > 0.1
    assert float(metrics["sizewise_demand_slots"]) > 0


@pytest.mark.parametrize(
    "flags", [["--wsgi=stuck:wsgi"], ["--asgi=stuck:asgi"], ["--wsgi=stuck:wsgi", "--workers=2"]]
)
async def test_a_request_has_one_id_in_the_application_and_in_the_log(serve, job, tmp_path, flags):
    up, trace = serve(*flags, f"--access-log={(log := tmp_path / 'log')}", "--hide-worker-headers"), "ab" * 16
    made = await job(up)
    passed = await job(
        up, headers={"X-Request-ID": "mine", "X-Request-Start": "t=1", "traceparent": f"00-{trace}-{'1' * 16}-01"}
    )
    request_id, started = json.loads(made.data)
    assert re.fullmatch("[0-9a-f]{32}", request_id) and re.fullmatch(r"t=\d{10}\.\d{3}", started)
    assert json.loads(passed.data) == ["mine", "t=1"] and not {"Job-Worker", "Server-Timing"} & set(made.headers)
    await until(lambda: log.read_text().count("\n") == 2)
    logged = [
        (each["request_id"], each["trace_id"], each["host"])
        for each in map(json.loads, log.read_text().splitlines())
    ]
    assert logged == [(request_id, None, up.address), ("mine", trace, up.address)]


@pytest.mark.parametrize(
    ("layout", "line"),
    [
        (
            "combined",
            r'127.0.0.1 - - \[\d\d/\w+/\d{4}:[\d:]+ [-+]\d{4}\] "GET /a\?b HTTP/1.1" 200 \d+ "-" "\\x22\\xC3\\xA9"',
        ),
        ("100% $$ ${status}x $uri $host $request_time", r"100% \$ 200x /a h \d\.\d{3}"),
    ],
)
async def test_the_access_log_can_be_text(serve, tmp_path, layout, line):
    up = serve("--wsgi=stuck:wsgi", f"--access-log={(log := tmp_path / 'log')}", f"--access-log-format={layout}")
    await asyncio.to_thread(ask, up.address, 'GET /a?b HTTP/1.1\r\nHost: h:1\r\nUser-Agent: "é\r\n\r\n'.encode())
    assert re.fullmatch(line + "\n", await until(log.read_text))
