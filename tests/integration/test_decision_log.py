"""`/policy` and `--decision-log`, live and simulated, against the paper's own rule."""

import asyncio
import json
import math
from collections import defaultdict
from random import Random

import pandas
import pytest

import sizewise
from tests.integration.peers import settled
from tests.integration.processes import until


def by_the_paper(lines, c, g=1):
    """Algorithm 1 of "Load Balancing Guardrails". Checks each decision, and returns the counters."""
    counters = defaultdict(lambda: dict.fromkeys(workers, 0.0))
    for line in lines:
        if line["event"] == "members":
            workers = line["workers"]
        elif line["event"] == "decision":
            rank = math.floor(math.log(line["size"], c))
            limit = min(counters[rank].values()) + g * c ** (rank + 1)
            safe = [each for each in workers if counters[rank][each] + line["size"] <= limit]
            assert (line["rank"], line["safe"]) == (rank, safe) and line["worker"] in safe
            counters[rank][line["worker"]] += line["size"]
        elif line["event"] == "reset":
            assert line["accepted"] == (line["worker_digest"] == line["dispatcher_digest"])
            for of_rank in counters.values() if line["accepted"] else ():
                of_rank[line["worker"]] = min(of_rank.values())
    return counters


async def delayed(worker, seconds):
    """A port that passes everything on to the worker, and back, that much later."""

    async def carry(reader, writer):
        while data := await reader.read(2**16):
            asyncio.get_running_loop().call_later(seconds, writer.write, data)

    async def link(reader, writer):
        their_reader, their_writer = await asyncio.open_connection(*worker.address.split(":"))
        await asyncio.gather(carry(reader, their_writer), carry(their_reader, writer), return_exceptions=True)

    return await asyncio.start_server(link, "127.0.0.1", 0)


async def test_every_counter_follows_from_the_log_of_three_dispatchers(start, job, send, tmp_path):
    log, rng = tmp_path / "decisions", Random(1)
    servers = [await delayed(each, 0.01) for each in start.workers(3, "--task=timer")]
    ports = [each.sockets[0].getsockname()[1] for each in servers]
    flags = "--policy=guarded-lwl", f"--decision-log={log}", "--heartbeat-timeout=1h"
    dispatchers = [await asyncio.to_thread(start.dispatcher, ports, *flags) for _ in range(3)]

    async def client(dispatcher):
        while not all(each.status()["counters"]["resets_ignored"] for each in dispatchers):
            for _ in range(15):
                await job(dispatcher, f"{rng.uniform(0.001, 0.008):.5f}")

    await asyncio.gather(*(client(each) for each in dispatchers * 3))
    for each in dispatchers:
        await settled(each)
        send(each, "1h")  # So that some counters stay apart.
    await until(lambda: log.read_text().count('"size":3600') == 3)

    def policies():
        return [json.loads(each.get("/policy"))["guardrails"] for each in dispatchers]

    def agree():
        lines = [json.loads(line) for line in log.read_text().splitlines()]
        for dispatcher, shown in zip(dispatchers, policies(), strict=True):
            found = by_the_paper((each for each in lines if each["dispatcher"] == dispatcher.address), shown["c"])
            if found != {each["rank"]: pytest.approx(each["counters"]) for each in shown["ranks"]}:
                return False
        return True

    await until(agree)
    table = pandas.read_json(log, lines=True)
    assert set(table[table.event == "reset"].accepted) == {True, False}
    for dispatcher, shown in zip(dispatchers, policies(), strict=True):
        assert len(shown["ranks"]) > 4 and shown["resets"][-1].keys() >= {"worker", "worker_digest", "accepted"}
        assert all(each["sizes"][1] == pytest.approx(each["bound"]) for each in shown["ranks"])
        assert 0 < float(dispatcher.get("/metrics").split("\nsizewise_guardrail_spread_ratio ")[1].split()[0]) <= 1
    for each in servers:
        each.close()


def test_a_simulation_writes_the_same_lines(tmp_path):
    shape = {"workers": 4, "dispatchers": 2, "sizes": "exp:mean=1", "load": 0.7, "jobs": 300, "delay": 0.2}
    sizewise.simulate("guarded-jiq:c=2/srpt", "jsq/ps", **shape, decision_log=(log := tmp_path / "log"))
    table = pandas.read_json(log, lines=True)
    assert table[table.event == "decision"].groupby("setup").size().tolist() == [300, 300]
    assert set(table.event) == {"members", "decision", "reset", "join"}
    lines = map(json.loads, log.read_text().splitlines())
    assert by_the_paper((each for each in lines if each["setup"] != "jsq/ps" and "2" in each["dispatcher"]), 2)
    for path, cause in (log, "already holds a log"), (tmp_path, "cannot write"):
        with pytest.raises(sizewise.SizewiseError, match=cause):
            sizewise.simulate(**shape, decision_log=path)


@pytest.mark.parametrize(
    ("policy", "key"),
    [("jiq", "iqueue"), ("sita-e:cutoffs=1", "sita"), ("guarded-sita-e", "sita"), ("least-delay", "idle")],
)
async def test_a_policy_shows_its_state(start, shared_pair, policy, key):
    dispatcher = start.dispatcher(shared_pair, f"--policy={policy}")
    assert await until(lambda: json.loads(dispatcher.get("/policy"))[key])
    assert set(json.loads(dispatcher.get("/policy"))["subset"]) == {each.address for each in shared_pair}


@pytest.fixture(scope="module")
def shared_pair(shared):
    return shared.workers(2, "--task=timer")
