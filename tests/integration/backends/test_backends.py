"""`dispatcher --backend`: order, health, and the rules that it shares with workers."""

import asyncio
import json
import signal
import subprocess
import sys

import pytest
from aiohttp import ClientPayloadError
from prometheus_client.parser import text_string_to_metric_families

from tests.integration.backends.mocks import enqueue, holder, statuses
from tests.integration.peers import all_up, states
from tests.integration.processes import until


@pytest.mark.parametrize(
    ("policy", "order"),
    [
        ("queue-fcfs", ["900s", "500s", "1ms", "2s"]),
        ("queue-sjf", ["1ms", "2s", "500s", "900s"]),
        # Head starts of 92 s for 1ms and 17 s for 2s, and none for the large two, which so keep their order.
        ("queue-boost:gamma=0.1", ["1ms", "2s", "900s", "500s"]),
    ],
)
async def test_the_order_in_which_requests_leave_the_queue(front, backend, send, policy, order):
    dispatcher = await front([backend], "--backend-slots=1", f"--policy={policy}")
    send(dispatcher, "1s", "/hold/first")
    await until(lambda: backend.held)
    sent = await enqueue(dispatcher, send, ["900s", "500s", "1ms", "2s"])
    assert backend.seen == ["first"]
    await backend.release("first")
    assert await statuses(sent) == [200] * 4
    assert backend.seen == ["first", *order]


async def test_with_slots_requests_wait_for_whichever_backend_frees_one(front, pair, send):
    dispatcher = await front(pair, "--backend-slots=2")
    assert dispatcher.status()["policy"] == "queue-boost"
    for number in range(7):
        send(dispatcher, None, f"/hold/{number}")
    await until(lambda: dispatcher.status()["held_jobs"] == 3 and [len(each.held) for each in pair] == [2, 2])
    for count in (3, 4, 5):
        await pair[1].release(pair[1].seen[-1])
        await until(lambda count=count: len(pair[1].seen) == count)
    assert len(pair[0].seen) == 2


async def test_without_slots_nothing_waits_and_the_shortest_queue_wins(front, pair, send):
    dispatcher = await front(pair)
    assert dispatcher.status()["policy"] == "jsq"
    for number in range(10):
        send(dispatcher, None, f"/hold/{number}")
    await until(lambda: [len(each.held) for each in pair] == [5, 5])


@pytest.mark.parametrize("policy", ["guarded-least-delay", "lwl"])
async def test_a_policy_by_size_steers_round_a_large_request(front, pair, send, policy):
    dispatcher = await front(pair, f"--policy={policy}")
    send(dispatcher, "900s", "/hold/large")
    busy = await holder(pair, "large")
    assert [(await send(dispatcher, "1s")).status for _ in range(8)] == [200] * 8
    assert busy.seen == ["large"]


async def test_a_queue_policy_over_a_worker(start, send):
    dispatcher = start.dispatcher([start.worker("--task=timer")], "--policy=queue-sjf")
    first, large, small = await enqueue(dispatcher, send, ["900s", "500s", "1ms"])
    assert dispatcher.status()["held_jobs"] == 2
    first.cancel()
    assert (await small).status == 200 and not large.done()


async def test_a_backends_path_goes_before_the_requests(front, backend, job):
    await job(await front([backend], prefix="/base/"), path="/a%2Fb?c")
    assert backend.path == "/base/a%2Fb?c"


async def test_a_backend_is_out_of_use_while_its_check_fails(front, pair, job):
    good, bad = pair
    dispatcher = await front(pair, "--health-path=/health", "--heartbeat-timeout=30", "--queue-timeout=0")
    bad.health = 503
    await until(lambda: states(dispatcher) == {good.name: "up", bad.name: "down"})
    assert {(await job(dispatcher)).headers["Job-Worker"] for _ in range(20)} == {good.name}
    assert "its health check gave 503" in dispatcher.log

    good.crash()
    await until(lambda: states(dispatcher)[good.name] == "down")
    response = await job(dispatcher)
    assert (response.status, response.headers["Retry-After"]) == (503, "1")
    bad.health = 200
    await until(lambda: states(dispatcher)[bad.name] == "up")
    assert (await job(dispatcher)).status == 200


async def test_a_silent_backend_is_out_of_use_but_a_full_one_is_not(front, pair, send):
    dispatcher = await front(pair, "--health-path=/health", "--backend-slots=1", "--heartbeat-timeout=0.5")
    await all_up(dispatcher)
    long = send(dispatcher, None, "/hold/long")
    busy = await holder(pair, "long")
    for each in pair:
        each.health = None
    await until(lambda: states(dispatcher) == {each.name: "up" if each is busy else "down" for each in pair})
    await busy.release("long")
    assert (await long).status == 200


async def test_a_backend_that_starts_late_joins(front, backend, job):
    backend.crash()
    dispatcher = await front([backend], "--queue-timeout=0")
    assert (await job(dispatcher)).status == 503
    await backend.open()
    await until(lambda: states(dispatcher) == {backend.name: "up"})
    assert (await job(dispatcher)).status == 200


async def test_a_backend_that_fails_fast_is_set_aside_and_tried_again(front, pair, job):
    dispatcher, bad = await front(pair, "--policy=round-robin"), pair[1]
    bad.status = 500
    assert sorted([(await job(dispatcher)).status for _ in range(10)]) == [200] * 5 + [500] * 5
    await until(lambda: f"sending nothing to {bad.name}" in dispatcher.log)
    bad.status = 200
    await until(lambda: states(dispatcher)[bad.name] == "up")
    assert {(await job(dispatcher)).headers["Job-Worker"] for _ in range(2)} == {each.name for each in pair}


async def test_only_what_is_safe_to_repeat_is_retried(front, pair, send):
    lost, spare = pair
    spare.crash()
    dispatcher = await front(pair)
    get = send(dispatcher, None, "/hold/get")
    keyed = send(dispatcher, None, "/hold/keyed", method="POST", data=b"body", headers={"Idempotency-Key": "1"})
    post = send(dispatcher, None, "/hold/post", method="POST", data=b"body")
    begun = send(dispatcher, None, "/hold/begun?begin")
    await until(lambda: len(lost.held) == 4)
    await spare.open()
    await until(lambda: states(dispatcher)[spare.name] == "up")
    lost.crash()
    for name in ("get", "keyed"):
        await spare.release(name)
    assert await statuses([get, keyed, post]) == [200, 200, 502]
    assert (keyed.result().data, b"Idempotency-Key" in post.result().data) == (b"body", True)
    with pytest.raises(ClientPayloadError):
        await begun
    assert sorted(spare.seen) == ["get", "keyed"]


async def test_a_request_is_retried_if_only_the_head_of_its_response_came(front, pair, send):
    lost, spare = pair
    spare.crash()
    lost.headers = {"Content-Length": "4"}
    dispatcher = await front(pair)
    request = send(dispatcher, None, "/hold/put?begin", method="PUT", data=b"body")
    await until(lambda: lost.held)
    await spare.open()
    await until(lambda: states(dispatcher)[spare.name] == "up")
    lost.crash()
    await spare.release("put")
    assert (await request).data == b"body"


async def test_a_post_that_never_reached_its_backend_goes_to_another(front, pair, send):
    dispatcher = await front(pair, "--policy=round-robin")
    pair[0].crash()
    assert await statuses([send(dispatcher, method="POST", data=b"body") for _ in range(4)]) == [200] * 4
    assert len(pair[1].seen) == 4


async def test_a_client_that_leaves_frees_its_place_or_its_slot(front, backend, send):
    dispatcher = await front([backend], "--backend-slots=1")
    running = send(dispatcher, "1s", "/hold/running")
    await until(lambda: backend.held)
    leaving, staying = await enqueue(dispatcher, send, ["1ms", "2s"])
    leaving.cancel()
    await until(lambda: dispatcher.status()["held_jobs"] == 1)
    running.cancel()
    assert (await staying).status == 200
    assert (backend.seen, backend.cancelled) == (["running", "2s"], ["running"])


async def test_a_deadline_frees_the_slot(front, backend, job):
    dispatcher = await front([backend], "--backend-slots=1", "--timeout=1s")
    assert (await job(dispatcher, path="/hold/forever")).status == 504
    await until(lambda: backend.cancelled == ["forever"])
    assert dispatcher.status()["workers"][0]["in_flight"] == 0


async def test_limits_shed_the_largest_waiting_and_sigterm_drains_the_rest(front, backend, client, send):
    dispatcher = await front([backend], "--backend-slots=1", "--max-jobs=3", "--max-body=10")
    assert (await send(dispatcher, method="POST", data=b"x" * 11)).status == 413
    running = send(dispatcher, "999s", "/hold/running")
    await until(lambda: backend.held)
    large, medium = await enqueue(dispatcher, send, ["900s", "5s"])
    small = send(dispatcher, "1ms", "/1ms")
    assert (await large).status == 503

    dispatcher.signal(signal.SIGTERM)
    while (await client.get(f"http://{dispatcher.admin}/readyz")).ok:
        await asyncio.sleep(0.01)
    await backend.release("running")
    assert await statuses([running, medium, small]) == [200] * 3
    assert await asyncio.to_thread(dispatcher.popen.wait) == 0
    assert sorted(backend.seen) == ["1ms", "5s", "running"]


async def test_a_json_field_orders_the_queue_and_any_body_arrives_whole(front, backend, send):
    flags = "--backend-slots=1", "--policy=queue-sjf", "--size-from=json:unit=1s", "--default-size=50s"
    dispatcher = await front([backend], *flags)
    bodies = {
        "many": json.dumps({"prompt": "x" * 300_000, "max_tokens": 100}).encode(),
        "broken": b'{"max_tokens": 1, "prompt": "' + b"\xff" * 300_000,
        "few": b'{ "max_tokens" : 2 }',
    }
    send(dispatcher, None, "/hold/first")
    await until(lambda: backend.held)
    sent = [send(dispatcher, None, f"/{name}", method="POST", data=body) for name, body in bodies.items()]
    await until(lambda: dispatcher.status()["held_jobs"] == 3)
    await backend.release("first")
    assert [each.data for each in await asyncio.gather(*sent)] == list(bodies.values())
    assert backend.seen == ["first", "few", "broken", "many"]


async def test_the_error_of_estimates_is_a_metric(front, backend, job):
    dispatcher = await front([backend], "--default-size=3000s")
    await job(dispatcher, "1us")
    await job(dispatcher)
    await job(dispatcher)  # By now its size is learned.
    await until(lambda: dispatcher.status()["requests"]["ok"] == 3)
    families = text_string_to_metric_families(dispatcher.get("/metrics"))
    [ratio] = [each for each in families if each.name == "sizewise_size_estimate_ratio"]
    at_most = {float(each.labels["le"]): each.value for each in ratio.samples if "le" in each.labels}
    assert (at_most[0.01], at_most[100], at_most[float("inf")]) == (1, 2, 3)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--backend=ftp://127.0.0.1:1"], "is not a URL"),
        (["--backend=http://127.0.0.1:1/a?b"], "no query"),
        (["--backend=http://127.0.0.1:1", "--policy=jiq"], "needs its workers' help"),
    ],
)
def test_bad_usage_is_one_line(flags, cause):
    command = sys.executable, "-m", "sizewise", "dispatcher", "--listen=0", *flags
    result = subprocess.run(command, capture_output=True, text=True, timeout=20)
    [line] = result.stderr.splitlines()
    assert result.returncode == 2 and cause in line


async def test_a_worker_named_as_the_only_backend_fails_at_once_and_both_logs_say_why(start, job):
    worker = start.worker("--task=timer")
    dispatcher = start.dispatcher([], f"--backend=http://{worker.address}", "--heartbeat-timeout=1h")
    response = await job(dispatcher)
    assert response.status == 502 and b"not valid HTTP" in response.data
    await until(lambda: "502 for 'GET /'" in dispatcher.log)
    assert dispatcher.log.count("not valid HTTP") == 2  # For the backend, and for the request.
    await until(lambda: "this is an HTTP request" in worker.log)
