"""Locust with our locustfile. It patches any process that imports it, so it only ever runs as a subprocess."""

import json
import math
import signal
import urllib.parse
import urllib.request
from argparse import Namespace
from contextlib import ExitStack, suppress
from functools import partial

import pytest

from sizewise.errors import UsageError
from sizewise.loadgen.live.locust_plan import OPTIONS, plan_of
from sizewise.loadgen.locustpath import LOCUSTFILE
from tests.integration.processes import free_port, until
from tests.integration.runs import outcome, run, running


def locust(line, **options):
    return running(line, "-f", LOCUSTFILE, module="locust", **options)


def rows_of(process):
    return {row["name"]: row for row in json.loads(outcome(process)[0])}


def total(rows, key):
    return sum(row[key] for row in rows.values())


def test_the_path_is_printed():
    assert run("", module="sizewise.loadgen.locustpath")[0] == f"{LOCUSTFILE}\n"


def test_headless_it_steps_the_load_and_reports_by_size_class(start):
    workers = start.workers(2, "--task", "timer")
    hosts = ",".join(start.dispatcher(workers).url for _ in range(2))
    options = "--sizes bimodal:small=1ms,large=20ms,p=0.5 --load 0.3,0.6 --capacity 2 --step 1s"
    with locust(f"--headless --json -H {hosts} -t 3s --stop-timeout 30 {options}") as process:
        rows = rows_of(process)
    classes = "below 10 ms", "10 to 100 ms"
    assert set(rows) == {f"load {load}, size {size}" for load in (0.3, 0.6) for size in classes}
    assert total(rows, "num_failures") == 0
    assert rows["load 0.6, size 10 to 100 ms"]["min_response_time"] >= 20


async def test_two_workers_share_the_rate_while_most_requests_hang(start, tmp_path):
    log, port = tmp_path / "access.log", free_port()
    dispatcher = start.dispatcher([start.worker("--task", "timer")], "--access-log", log)
    master = f"--master --master-bind-host 127.0.0.1 --master-bind-port {port} --expect-workers 2"
    options = "--headless --json -u 4 -r 100 -t 5s --sizes bimodal:small=1ms,large=1m,p=0.7 --rate 100"
    with ExitStack() as stack:
        process = stack.enter_context(locust(f"{master} -H {dispatcher.url} {options}"))
        for _ in range(2):
            stack.enter_context(locust(f"--worker --master-port {port}"))
        rows = rows_of(process)
    assert total(rows, "num_requests") > 0 == total(rows, "num_failures")
    dispatcher.signal(signal.SIGINT)
    await until(lambda: dispatcher.popen.poll() is not None)
    times = [json.loads(line)["time"] for line in log.read_text().splitlines()]
    # One worker alone would send 50 a second, and two that each took the whole rate, 200.
    assert 100 / math.sqrt(2) < len(times) / (max(times) - min(times)) < 100 * math.sqrt(2)


async def test_the_web_page_sets_the_options_and_shows_a_bad_one(start):
    url, port = start.worker("--http", 0, "--task", "timer").url, free_port()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(path, **form):
        data = urllib.parse.urlencode(form).encode() or None
        with suppress(OSError), direct.open(f"http://127.0.0.1:{port}{path}", data, timeout=30) as response:
            return response.read().decode()
        return ""

    swarm = partial(ask, "/swarm", user_count=1, spawn_rate=1, host=url, rate=20)
    with locust(f"--web-host 127.0.0.1 --web-port {port}"):
        assert "The distribution of sizes" in await until(lambda: ask("/"), timeout=90)
        swarm(sizes="const:size=11ms")
        await until(lambda: "size 10 to 100 ms" in ask("/stats/requests"))
        swarm(sizes="nonsense")
        await until(lambda: "--sizes: unknown distribution" in ask("/exceptions"))


def test_a_bad_option_exits_2():
    with locust(f"--headless -t 1s -H http://127.0.0.1:{free_port()}", env={"SIZEWISE_RATE": "fast"}) as process:
        assert outcome(process, 2)[1].endswith("locust: --rate: takes a number above 0, not 'fast'\n")


def test_the_plan_holds_its_last_step_and_refuses_a_load_with_a_rate():
    blank = dict.fromkeys(OPTIONS, "")
    plan = plan_of(Namespace(**blank | {"sizes": "exp:mean=20ms", "load": "0.5,0.9", "capacity": "4"}))
    assert [plan.at(elapsed)[1] for elapsed in (0, 29, 30, 1e6)] == pytest.approx([100, 100, 180, 180])
    with pytest.raises(UsageError, match="not both"):
        plan_of(Namespace(**blank | {"load": "0.5", "rate": "5"}))


SHAPE = """
from locust import LoadTestShape
from sizewise.loadgen.locustfile import *

class Growing(LoadTestShape):
    def tick(self):
        return None if self.get_run_time() > 4 else (1 + 7 * (self.get_run_time() > 0.5), 2)
"""


@pytest.mark.parametrize("users", ["-u 20 -t 5s", "growing"])
async def test_the_rate_holds_while_users_are_added(start, tmp_path, users):
    (shape := tmp_path / "shape.py").write_text(SHAPE)
    url = start.worker("--task=timer", "--http=0").url
    line = f"--headless --json -H {url} --rate 50 --sizes const:size=1ms"
    with (
        running(line, "-f", shape, module="locust") if users == "growing" else locust(f"{line} {users}") as process
    ):
        [row] = rows_of(process).values()
    rate = row["num_requests"] / (row["last_request_timestamp"] - row["start_time"])
    assert 50 / math.sqrt(2) < rate < 50 * math.sqrt(2)
