"""The status page in headless Chromium, over a real cluster."""

import http.client
import signal
from contextlib import closing

from tests.browser import PHONE, browser_page


def send(process, size):
    """Returns the connection, with the response unread."""
    connection = http.client.HTTPConnection(process.address, timeout=60)
    connection.request("GET", "/", headers={"Job-Size": size})
    return closing(connection)


def test_the_page_shows_a_small_job_pass_a_large_one(start):
    worker = start.worker("--task", "timer")
    dispatcher = start.dispatcher([worker])
    with browser_page() as page, send(dispatcher, "10m"):
        fetched = []
        page.on("request", lambda request: fetched.append(request.url))
        page.goto(f"http://{dispatcher.admin}/")
        page.wait_for_selector(".running")
        assert page.inner_text("#policy") == "guarded-least-delay"
        assert page.inner_text(".worker b") == worker.address

        with send(dispatcher, "30s"):
            page.wait_for_selector(".waiting")
            widths = "[...document.querySelectorAll('.queue span')].map(span => [span.className, span.offsetWidth])"
            (first, small), (second, large) = page.evaluate(widths)  # In one step, since the page redraws.
            assert (first, second) == ("running", "waiting")
            assert 0 < 3 * small < large

        with send(dispatcher, "5ms") as connection:
            assert connection.getresponse().status == 200
        page.wait_for_selector("#answered:text-is('1')")
        assert page.inner_text("#p50").endswith("s")
        painted = "c => c.getContext('2d').getImageData(0, 0, c.width, c.height).data.some(byte => byte)"
        assert page.eval_on_selector("canvas", painted)

        page.set_viewport_size({"width": PHONE, "height": 700})
        assert page.evaluate("() => document.documentElement.scrollWidth") <= PHONE
        worker.signal(signal.SIGKILL)
        page.wait_for_selector(".worker .down")
        dispatcher.signal(signal.SIGKILL)
        page.wait_for_selector("#health:text('does not answer')")
        assert all(url.startswith(f"http://{dispatcher.admin}/") for url in fetched)
