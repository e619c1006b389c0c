"""Unlike backends that throttle and restart: models, affinity, and the queue that outlives them."""

import asyncio
import json
import signal

import openai
import pytest

from tests.integration.backends.mocks import enqueue, holder, statuses
from tests.integration.mirrors import uvicorn
from tests.integration.peers import all_up, dispatcher_for, holding, refusal, settled, states
from tests.integration.processes import free_port, until
from tests.integration.runs import run


def write_fleet(path, *tables):
    lines = (f"[[backends]]\nurl = 'http://{backend.name}'\n{more}\n" for backend, more in tables)
    path.write_text("format = 1\n" + "".join(lines))
    return f"--cluster={path}"


def chat(*texts, model="a"):
    return {"method": "POST", "json": {"model": model, "messages": [{"role": "user", "content": t} for t in texts]}}


@pytest.fixture
async def by_model(start, pair, tmp_path):
    tables = (pair[0], "slots = 1\nmodels = ['a', 'both']"), (pair[1], "slots = 1\nmodels = ['b', 'both']")
    return await dispatcher_for(start, [], write_fleet(tmp_path / "fleet.toml", *tables))


async def test_one_models_queue_never_holds_up_another(by_model, pair, send):
    waiting = [send(by_model, "1ms", f"/hold/{n}", **chat(model="a")) for n in range(3)]
    await holding(by_model, 3)
    for model in ("b", "both"):
        assert (await send(by_model, "9s", **chat(model=model))).headers["Job-Worker"] == pair[1].name
    assert len(pair[0].seen) == 1 and not any(each.done() for each in waiting)


async def test_the_openai_client_gets_the_union_and_the_names_that_there_are(by_model):
    async with openai.AsyncOpenAI(base_url=f"{by_model.url}/v1", api_key="none", max_retries=0) as client:
        assert [model.id async for model in client.models.list()] == ["a", "both", "b"]
        with pytest.raises(openai.NotFoundError, match="no model 'c'; the models are a, both, b") as caught:
            await client.chat.completions.create(model="c", messages=[])
    assert caught.value.code == "model_not_found"
    await settled(by_model)


async def test_a_model_is_found_in_a_huge_body_and_waits_for_its_own_backend(by_model, pair, send):
    pair[1].crash()
    await until(lambda: states(by_model)[pair[1].name] == "down")
    body = json.dumps({"input": "x" * 5_000_000, "model": "b"}).encode()
    waiting = send(by_model, method="POST", data=body)
    await holding(by_model, 1)
    assert (await send(by_model, **chat(model="both"))).status == 200
    await pair[1].open()
    assert ((await waiting).headers["Job-Worker"], waiting.result().data) == (pair[1].name, body)


async def test_sighup_changes_the_fleet_and_keeps_count_of_the_slots(start, pair, send, tmp_path):
    file, (old, new) = tmp_path / "fleet.toml", pair
    dispatcher = await dispatcher_for(start, [], write_fleet(file, (old, "slots = 1")))
    sent = [send(dispatcher, None, f"/hold/{n}", method="POST") for n in range(5)]
    await holding(dispatcher, 5)

    async def reload(*tables):
        write_fleet(file, *tables)
        dispatcher.signal(signal.SIGHUP)
        await asyncio.to_thread(dispatcher.wait_ready)

    await reload((old, "slots = 2\nspeed = 3"))
    assert (dispatcher.status()["held_jobs"], dispatcher.status()["workers"][0]["speed"]) == (3, 3)
    await reload((new, "slots = 9"))
    await until(lambda: (len(old.held), len(new.held)) == (2, 3))
    for backend in pair:
        for name in list(backend.held):
            await backend.release(name)
    assert await statuses(sent) == [200] * 5


async def test_a_dns_name_and_the_backends_own_host(start, backend, job):
    for flag, host in ("client", "shop.test"), ("backend", f"localhost:{backend.port}"):
        flags = f"--backend=dns:localhost:{backend.port}", f"--backend-host={flag}"
        response = await job(await dispatcher_for(start, [], *flags), headers={"Host": "shop.test"})
        assert response.headers["Job-Worker"] == backend.name
        assert (backend.asked.getall("Host"), backend.asked["X-Forwarded-Host"]) == ([host], "shop.test")


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("slots = 2", "needs a url"),
        ("url = 'a:1'\nslot = 2", "did you mean slots"),
        ("url = 'a:1'\nspeed = 0", "above 0"),
    ],
)
def test_a_bad_table_names_its_fault(tmp_path, table, cause):
    (file := tmp_path / "fleet.toml").write_text(f"format = 1\n[[backends]]\n{table}")
    assert cause in run("check", file, status=2)[1]


@pytest.mark.parametrize(
    ("spec", "request_of"),
    [
        ("prompt", lambda key, turn: chat("the same system prompt " * 20, f"I am {key}", *["and then?"] * turn)),
        ("header:X-User", lambda key, turn: {"headers": {"x-user": key}}),
        ("cookie:id", lambda key, turn: {"headers": {"Cookie": f"turn={turn}; id={key}"}}),
    ],
)
async def test_a_conversation_stays_where_it_was(front, pair, job, spec, request_of):
    dispatcher = await front(pair, f"--affinity={spec}", "--backend-slots=1")
    for key in "abcdef":
        assert (
            len({(await job(dispatcher, **request_of(key, turn))).headers["Job-Worker"] for turn in range(6)}) == 1
        )


@pytest.mark.parametrize(("ahead", "waits"), [("100s", True), ("3000s", False)])
async def test_affinity_is_given_up_when_the_wait_costs_more_than_it_saves(front, pair, send, ahead, waits):
    dispatcher, key = await front(pair, "--affinity=header:X-User", "--backend-slots=1"), {"X-User": "a"}
    favourite = (await send(dispatcher, "1s", headers=key)).headers["Job-Worker"]
    send(dispatcher, ahead, "/hold/ahead", headers=key)
    busy = await holder(pair, "ahead")
    second = send(dispatcher, "1000s", headers=key)
    if waits:
        await until(lambda: dispatcher.status()["held_jobs"] == 1)
        assert (await send(dispatcher, "2000s")).status == 200
        await busy.release("ahead")
    assert busy.name == favourite and ((await second).headers["Job-Worker"] == favourite) == waits


@pytest.mark.parametrize("status", [429, 503])
@pytest.mark.parametrize("slots", [["--backend-slots=1"], []])
async def test_a_busy_backend_rests_and_no_request_fails(front, pair, send, status, slots):
    dispatcher, (busy, free) = await front(pair, *slots), pair
    busy.status, busy.headers = status, {"Retry-After": "25"}
    assert await statuses([send(dispatcher, method="POST") for _ in range(40)]) == [200] * 40
    assert len(free.seen) == 40 and states(dispatcher)[busy.name] == "aside"
    refused = len(busy.seen)
    assert [(await send(dispatcher, method="POST")).status for _ in range(9)] == [200] * 9
    assert len(busy.seen) == refused
    await settled(dispatcher)


@pytest.mark.parametrize("count", [1, 2])
async def test_a_clients_own_limit_is_passed_on_and_rests_nobody(front, pair, send, count):
    dispatcher = await front(pair[:count], "--backend-slots=1")
    for each in pair:
        each.headers = {"Retry-After": "25"}
    for response in await asyncio.gather(
        *(send(dispatcher, None, "/?status=429", method="POST", data=b"slow down") for _ in range(9))
    ):
        assert (response.status, response.headers["Retry-After"], response.data) == (429, "25", b"slow down")
    assert set(states(dispatcher).values()) == {"up"}
    await settled(dispatcher)


async def test_the_queue_outlives_a_restart_and_keeps_its_order(front, backend, send):
    dispatcher = await front([backend], "--backend-slots=1", "--policy=queue-sjf")
    running = send(dispatcher, "1s", "/hold/running", method="POST")
    await until(lambda: backend.held)
    queued = await enqueue(dispatcher, send, [f"{n}s" for n in range(20, 0, -1)], method="POST")
    backend.crash()
    await until(lambda: states(dispatcher) == {backend.name: "down"})
    await backend.open()
    assert await statuses([running, *queued]) == [502] + [200] * 20
    assert backend.seen == ["running", *(f"{n}s" for n in range(1, 21))]


async def test_requests_wait_for_a_worker_too(start, send):
    dispatcher = start.dispatcher([port := free_port()])
    early = send(dispatcher, "1ms", method="POST")
    await holding(dispatcher, 1)
    start.worker("--task=timer", listen=port)
    assert (await early).status == 200


async def test_a_full_backend_is_checked_and_the_503_says_why(front, backend, send):
    dispatcher = await front([backend], "--backend-slots=1", "--health-path=/health", "--queue-timeout=100ms")
    send(dispatcher, None, "/hold/running")
    await until(lambda: backend.held)
    waiting = send(dispatcher, method="POST")
    assert await statuses([send(dispatcher, None, path) for path in ("/v1/models", "/health")]) == [200, 200]
    backend.health = 503
    assert "its health check gave 503" in refusal(await waiting, 503)


async def test_a_post_behind_one_that_raises_succeeds(start, send, tmp_path):
    with uvicorn() as address:
        dispatcher = start.dispatcher([], f"--backend={address}", "--backend-slots=1", "--policy=queue-fcfs")
        await all_up(dispatcher)
        sent = [send(dispatcher, None, path, method="POST", data=b"x") for path in ["/raise", "/echo"] * 20]
        assert await statuses(sent) == [500, 200] * 20
