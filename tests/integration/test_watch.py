"""The live page in headless Chromium, over a real cluster."""

import http.client
import json
import re
import signal
import urllib.error
import urllib.request
from contextlib import ExitStack, closing

import pytest

from tests.browser import PHONE, browser_page
from tests.integration.processes import Process

MARKUP = "<img src=x onerror=alert(1)>"
NAMING = f"""
from examples.own_jiq import IdleOrLightest

class Naming(IdleOrLightest):
    def state(self):
        return {{**super().state(), "iqueue": [*self.idle, {MARKUP!r}], {MARKUP!r}: {MARKUP!r}}}
"""


def send(process, size):
    connection = http.client.HTTPConnection(process.address, timeout=60)
    connection.request("GET", "/", headers={"Job-Size": size})
    return closing(connection)


def status_of(url, **options):
    try:
        with urllib.request.urlopen(urllib.request.Request(url, **options)) as response:
            return response.status
    except urllib.error.HTTPError as error:
        return error.code


def test_the_page_shows_counters_iqueues_queues_and_deaths(start, tmp_path, pytestconfig):
    (tmp_path / "naming.py").write_text(NAMING)
    workers = start.workers(2, "--task=timer")
    guarded = start.dispatcher(workers, "--policy=guarded-lwl")
    own = start.dispatcher(
        workers, "--policy=naming:Naming", cwd=tmp_path, env={"PYTHONPATH": str(pytestconfig.rootpath)}
    )
    watch = start.enter_context(closing(Process("watch", guarded.admin, own.admin, "--listen=0"))).wait_ready()
    with browser_page() as page:
        fetched = []
        page.on("request", lambda request: fetched.append(request.url))
        page.goto(watch.url)
        page.wait_for_selector(".chips span >> nth=2")
        page.wait_for_selector(".spread:text('No job has come')")
        assert page.is_hidden("#controls") and not page.query_selector("img")
        assert MARKUP in page.inner_text(".chips") and "own_work" in page.inner_text(".others pre")

        with ExitStack() as jobs:
            jobs.enter_context(send(own, "10m"))
            page.wait_for_selector(".chips span >> nth=2", state="detached")
            jobs.enter_context(send(guarded, "9m"))  # By now it knows which worker is free.
            page.wait_for_selector(".spread:text-matches('gap is [1-9]')")
            with send(guarded, "1m"):
                page.wait_for_selector(".queue .paused")
                page.wait_for_selector(".worker small:text('1 preemption')")
        page.wait_for_selector(".spread:text('gap is 0%')")
        assert re.match(r"Of the last [1-9]", page.inner_text(".resets"))
        with send(guarded, "5ms") as connection:
            connection.getresponse()
        page.wait_for_selector(".size")

        page.set_viewport_size({"width": PHONE, "height": 700})
        page.wait_for_function(f"() => document.documentElement.scrollWidth <= {PHONE}")
        page.click("#pause")
        page.wait_for_selector("#pause:text('Resume')")
        workers[0].signal(signal.SIGKILL)
        own.signal(signal.SIGKILL)
        page.click("#pause")
        page.wait_for_selector(".worker .down")
        page.wait_for_selector("#health:text('1 of 2 dispatchers and 1 of 2 workers up')")
        assert own.address in page.inner_text(".problems")
        assert all(url.startswith(watch.url) for url in fetched)
    assert status_of(f"{watch.url}/control", data=b"{}") == 404
    assert status_of(f"{watch.url}/state", headers={"Host": "rebound.example"}) == 421


def test_only_the_demos_own_page_can_use_its_controls():
    with closing(Process("demo", "--watch", "--listen=0")) as demo, browser_page() as page:
        page.goto(demo.wait_ready().url)
        page.wait_for_selector("#verdict:text('on the left')", timeout=90_000)
        assert page.locator("h2").all_inner_texts() == ["lwl/srpt", "guarded-lwl/srpt"]
        token, origin = {"X-Token": page.get_attribute("meta[name=token]", "content")}, {"Origin": demo.url}
        for headers, change, status in [
            (origin, {"giant": True}, 403),
            (token | {"Origin": "http://other.example"}, {"giant": True}, 403),
            (token | origin, {"left": "os:System/srpt"}, 400),
            (token | origin, [1], 400),
            (token | origin, {"giant": True}, 204),
        ]:
            assert status_of(f"{demo.url}/control", data=json.dumps(change).encode(), headers=headers) == status
        page.select_option("#left", "jiq/srpt")
        page.wait_for_selector(".iqueues h3:visible", timeout=90_000)
        demo.signal(signal.SIGINT)
        assert demo.popen.wait(30) == 0 and "Traceback" not in demo.log


@pytest.mark.parametrize("arguments", [[], ["nowhere"], ["unix:/a"], ["1", "--listen=unix:/a"]])
def test_a_bad_address_is_refused(arguments):
    with closing(Process("watch", *arguments)) as watch:
        assert watch.popen.wait(30) == 2 and "HOST:PORT" in watch.log
