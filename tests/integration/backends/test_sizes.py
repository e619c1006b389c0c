"""What a live dispatcher learns, and shows."""

import asyncio

import pytest

from tests.browser import browser_page
from tests.integration.mirrors import APPS, gates
from tests.integration.peers import holding
from tests.integration.processes import until


def sizes(dispatcher):
    return sorted(each["size"] for each in dispatcher.status()["timeline"] if "ended" not in each)


async def test_time_that_may_have_gone_to_abandoned_work_is_not_learned(front, backend, send):
    dispatcher = await front([backend], "--backend-slots=1", "--default-size=777s")

    async def estimate():
        sent = send(dispatcher, None, "/hold/a")
        await until(lambda: backend.held)
        return sent, sizes(dispatcher)

    leaving, _ = await estimate()
    leaving.cancel()
    await until(lambda: backend.cancelled)
    for unknown in (True, True, False):
        sent, size = await estimate()
        assert (size == [777]) == unknown
        await backend.release("a")
        await sent


@pytest.mark.parametrize("kind", ["backend", "timer", "wsgi"])
async def test_a_request_that_outruns_its_size_raises_the_next_ones(start, front, backend, send, tmp_path, kind):
    if kind == "backend":
        dispatcher, request = await front([backend], "--backend-slots=1"), {"path": "/hold/a"}
    else:
        worker = start.worker("--task=timer" if kind == "timer" else "--wsgi=mirror:wsgi", cwd=APPS)
        dispatcher, request = start.dispatcher([worker]), {"path": gates(tmp_path, 1)[0].spin}
    sent = 0
    while max(sizes(dispatcher), default=0) < 0.03:
        send(dispatcher, headers={"Job-Work": "1h"}, **request)
        await holding(dispatcher, sent := sent + 1)
        await asyncio.sleep(0.05)
    assert sizes(dispatcher)[0] == 0.01 and not dispatcher.status()["requests"]["ok"]


async def test_the_table_of_routes_shows_names_as_text_and_no_value(start, job):
    dispatcher, name = start.dispatcher([start.worker("--task=timer")]), "<img src=x onerror=alert(1)>"
    for n in [1, 2, 4, 8, 16] * 6:
        await job(dispatcher, None, "POST", "/a?token=hush", {"Job-Work": f"{n}ms"}, json={name: n, "note": "hush"})
    await job(dispatcher, "1ms", path="/declared")
    learned, declared = await until(lambda: len(routes := dispatcher.status()["routes"]) == 2 and routes)
    assert (learned["route"], learned["requests"], learned["predictors"]) == ("/a", 30, [name])
    assert (learned["typical_size"], declared["work_share"]) == pytest.approx((0.004, 1 / 187))
    assert "hush" not in dispatcher.get("/status") + dispatcher.get("/metrics")

    def look():
        with browser_page() as page:
            page.goto(f"http://{dispatcher.admin}/")
            page.wait_for_selector("#routes td")
            return page.inner_text("#routes"), page.locator("img").count()

    text, images = await asyncio.to_thread(look)
    assert "POST /a" in text and name in text and not images
