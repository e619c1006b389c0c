"""Tenants, priorities and deadlines, through real processes."""

import asyncio
import json
import signal

import pytest

from tests.deploy.launched import Up
from tests.integration.mirrors import APPS, Gate, gates, stopped, uvicorn
from tests.integration.peers import holding, refusal, settled
from tests.integration.processes import until
from tests.integration.runs import run

WSGI = "--wsgi=mirror:wsgi"


def of(tenant):
    return {"headers": {"X-Forwarded-For": f"192.0.2.{tenant}"}}


@pytest.fixture(params=["up", "link"])
def serve(request, start):
    """With one slot. `flags` go to the dispatcher."""

    def started(*flags, worker=()):
        if request.param == "link":
            return start.dispatcher([start.worker(WSGI, *worker, cwd=APPS)], *flags)
        up = start.enter_context(Up("--port=0", "--admin=0", WSGI, "--slots=1", *flags, *worker, cwd=APPS))
        start.callback(up.signal, signal.SIGINT)  # Some tests leave requests that never end.
        return up.wait_ready()

    return started


async def test_a_larger_request_of_another_tenant_passes_a_backlog_of_smaller_ones(serve, send):
    front = serve()
    flood = [send(front, "3ms", "/burn?seconds=0.02", **of(1)) for _ in range(400)]
    await until(lambda: front.status()["jobs"] > 250)
    assert (await send(front, "100ms", "/burn?seconds=0.1", **of(2))).status == 200
    assert sum(each.done() for each in flood) < 200


async def test_a_tenant_that_sleeps_in_every_process_leaves_one_for_another(serve, send):
    front = serve(worker=["--processes=6"])
    for _ in range(12):
        send(front, None, "/sleep?seconds=100", **of(1))
    await holding(front, 12)
    assert (await send(front, None, "/sleep?seconds=0.01", **of(2))).status == 200


async def test_a_priority_lets_a_larger_request_go_first(serve, send, tmp_path):
    front, (small, large) = serve("--priority=GET /linger=0.01"), gates(tmp_path, 2)
    send(front, "10s", small.spin)
    process = await small.process()
    send(front, "100s", large.spin, method="POST")
    await large.process()
    await until(lambda: stopped(process))


async def test_max_cpu_ends_a_request_that_computes_and_not_one_that_sleeps(serve, send, tmp_path):
    front, gate = serve(worker=["--max-cpu=200ms"]), Gate(tmp_path / "gate")
    assert (await send(front, None, "/sleep?seconds=0.5")).status == 200
    assert "200 ms of CPU time (--max-cpu)" in refusal(await send(front, None, f"{gate.linger}&spin=program"), 504)
    await until(lambda: gate.unwound)


async def test_a_clients_deadline_refuses_at_once_or_ends_the_wait_but_not_the_work(serve, send, tmp_path):
    front, gate = serve(), Gate(tmp_path / "gate")
    late = send(front, "30s", gate.spin, headers={"Job-Deadline": "1h"})
    await gate.process()
    refused = await send(front, "30s", gate.spin, headers={"Job-Deadline": "45s"})
    assert (
        refused.status == 503 and 20 < int(refused.headers["Retry-After"]) <= 30 and b"Job-Deadline" in refused.data
    )
    gate.open()
    assert (await late).status == 200
    gate = Gate(tmp_path / "slow")
    assert "(Job-Deadline)" in refusal(await send(front, "5ms", gate.linger, headers={"Job-Deadline": "0.3"}), 504)
    gate.open()
    await until(lambda: gate.finished)
    assert "Job-Deadline takes" in refusal(await send(front, headers={"Job-Deadline": "soon"}), 400)


async def test_a_request_is_held_back_when_its_like_have_left_and_runs_if_its_client_stays(serve, send, tmp_path):
    front, (hog, impatient, patient) = serve(worker=["--scheduler=fcfs"]), gates(tmp_path, 3)
    send(front, "1s", hog.spin)
    await hog.process()
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(send(front, "1s", impatient.linger), 1.2)
    await holding(front, 1)
    waiting = send(front, "2s", patient.linger)
    await holding(front, 2)
    await until(lambda: [worker["in_flight"] for worker in front.status()["workers"]] == [1])
    hog.open(), patient.open()
    assert (await waiting).status == 200 and not impatient.reached
    await settled(front)


async def test_a_quiet_key_gets_the_next_slot_of_a_backend_and_is_not_shed(start, send, tmp_path):
    with uvicorn() as backend:
        flags = "--backend-slots=2", "--tenant=header:Key", "--max-jobs=12", f"--access-log={tmp_path / 'log'}"
        dispatcher, (*loud, quiet) = start.dispatcher([], f"--backend={backend}", *flags), gates(tmp_path, 13)
        sent = []
        for gate in loud:
            sent.append(send(dispatcher, "1s", gate.linger, headers={"Key": "loud secret"}))
            await holding(dispatcher, len(sent))
        answer = send(dispatcher, "9s", quiet.linger, headers={"Key": "quiet secret"})
        await until(lambda: any(each.done() for each in sent))
        loud[0].open()
        await quiet.process()
        assert sum(gate.reached for gate in loud) == 2
        quiet.open()
        assert (await answer).status == 200
    await until(lambda: len((tmp_path / "log").read_text().splitlines()) >= 3)
    text = (tmp_path / "log").read_text()
    assert "secret" not in text and len({json.loads(line)["tenant"] for line in text.splitlines()}) == 2


@pytest.mark.parametrize(("network", "believed"), [("127.0.0.1", True), ("10.0.0.0/8", False)])
async def test_job_headers_are_believed_only_from_the_peers_named(start, job, network, believed):
    worker = start.worker("--task=timer", "--http=0", f"--job-headers-from={network}")
    assert ("service;dur=1.000" in (await job(worker, "1ms")).headers["Server-Timing"]) == believed


def test_the_generator_sends_tenants_and_a_flood():
    workload = "--sizes=const:size=20ms --load=0.2 --jobs=20 --tenants=3 --flood=4/const:size=3ms --task=timer"
    [result] = json.loads(run(f"compare default {workload} --fair-share=0.5 --json")[0])["runs"]
    flood, *others = result["tenants"]
    assert flood["tenant"] == "flood" and sum(each["requests"] for each in others) == result["jobs"] == 20
    assert result["errors"] == 0 and flood["requests"] > 50
