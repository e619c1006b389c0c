"""Jobs through real dispatchers, links and workers."""

import asyncio
import json
import signal
import subprocess
import sys

import pytest
from pytest import approx

from sizewise.dispatcher.policies import POLICIES
from sizewise.wire.codec import Decoder, encode
from sizewise.wire.messages import Empty, Submit
from tests.integration.peers import timing
from tests.integration.processes import free_port, until


async def order_of_completion(start, job, scheduler, *sizes, task="timer"):
    """Each job is sent once the one before it has reached the worker."""
    worker = start.worker("--scheduler", scheduler, "--task", task)
    dispatcher, order, sent = start.dispatcher([worker]), [], []

    async def send(size):
        response = await job(dispatcher, size)
        order.append(size)
        return response

    burnt = worker.cpu_seconds
    for size in sizes:
        sent.append(asyncio.create_task(send(size)))
        await until(lambda: (now := worker.status())["jobs"] + now["completed"] == len(sent))
    return order, await asyncio.gather(*sent), worker.cpu_seconds - burnt


async def test_srpt_lets_a_small_job_pass_and_loses_no_work(start, job):
    order, (large, small), burnt = await order_of_completion(start, job, "srpt", "1s", "20ms", task="cpu")
    assert order == ["20ms", "1s"]
    assert (timing(large)["service"], timing(small)["service"]) == (1.0, 0.02)
    assert timing(large)["queue"] >= 0.02
    assert burnt >= 1.02 - 0.02  # The kernel reports CPU time in steps of 10 ms.
    assert start.all[0].status()["preemptions"] == 1
    assert small.headers["Job-Worker"] == start.all[0].address


@pytest.mark.parametrize(
    ("scheduler", "sizes", "expected"),
    [
        ("fcfs", ["1s", "20ms"], ["1s", "20ms"]),
        ("ps", ["1.5s", "200ms"], ["200ms", "1.5s"]),
        # Within a class it is first come, first served, though srpt would run the second first.
        ("priority-c:c=10", ["3s", "1.1s", "20ms"], ["20ms", "3s", "1.1s"]),
    ],
)
async def test_each_scheduler_gives_its_own_order(start, job, scheduler, sizes, expected):
    order, responses, _ = await order_of_completion(start, job, scheduler, *sizes)
    assert order == expected
    if scheduler == "ps":
        assert timing(responses[1])["queue"] >= 0.199  # At half speed throughout.


async def test_slow_workers_burn_the_sum_of_the_sizes(start, job):
    workers = start.workers(3, "--speed", 0.25)
    dispatcher = start.dispatcher(workers)
    before = sum(worker.cpu_seconds for worker in workers)
    sizes = [0.002] * 100 + [0.1] * 4
    responses = await asyncio.gather(*(job(dispatcher, str(size)) for size in sizes))
    assert [timing(response)["service"] for response in responses] == approx([size * 4 for size in sizes])
    assert sum(worker.cpu_seconds for worker in workers) - before >= 0.9 * sum(sizes)


async def test_every_policy_serves_jobs_after_a_reload(start, job, tmp_path):
    workers = start.workers(2, "--task", "timer")
    cluster = tmp_path / "cluster.toml"
    cluster.write_text("format = 1\n")
    dispatcher = start.dispatcher(workers, "--cluster", cluster)
    for policy in [*POLICIES, *(f"guarded-{name}" for name in POLICIES if not name.startswith("queue-"))]:
        cluster.write_text(f'format = 1\n[dispatchers]\npolicy = "{policy}"\n')
        dispatcher.signal(signal.SIGHUP)
        assert dispatcher.wait_ready().status()["policy"] == policy
        sent = [job(dispatcher, f"{n % 3}ms", headers={"Job-Value": str(1 + n)}) for n in range(12)]
        assert {response.status for response in await asyncio.gather(*sent)} == {200}, policy
    assert [worker["in_flight"] for worker in dispatcher.status()["workers"]] == [0, 0]


class DelayingLink:
    """Stands on a real link, and holds back what the worker says from its first reset until `resume` is set."""

    def __init__(self, worker):
        self.worker, self.holding, self.resume, self.submits = worker, False, asyncio.Event(), 0

    async def serve(self, from_dispatcher, to_dispatcher):
        from_worker, to_worker = await asyncio.open_connection(*self.worker.address.split(":"))
        await asyncio.gather(self.pump(from_dispatcher, to_worker), self.pump(from_worker, to_dispatcher))

    async def pump(self, reader, writer):
        decoder = Decoder()
        while data := await reader.read(2**16):
            for message in decoder.feed(data):
                self.submits += isinstance(message, Submit)
                if isinstance(message, Empty):
                    self.holding = True
                    await self.resume.wait()
                writer.write(encode(message))
        writer.close()


async def test_a_reset_that_crosses_a_job_is_ignored_and_the_next_is_accepted(start, job):
    link = DelayingLink(start.worker("--task", "timer"))
    async with await asyncio.start_server(link.serve, "127.0.0.1", 0) as server:
        address = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
        flags = "--policy", "guarded-lwl", "--heartbeat-timeout", "1m"
        dispatcher = await asyncio.to_thread(start.dispatcher, [address], *flags)
        await job(dispatcher, "1ms")
        await until(lambda: link.holding)
        second = asyncio.create_task(job(dispatcher, "1ms"))
        await until(lambda: link.submits == 2)
        assert dispatcher.status()["counters"]["resets_ignored"] == 0
        link.resume.set()
        await second
        await until(lambda: dispatcher.status()["counters"]["resets_accepted"])
        counters = dispatcher.status()["counters"]
        assert (counters["resets_ignored"], counters["resets_accepted"]) == (1, 1)


@pytest.mark.parametrize("policy", ["jiq", "jiq:d=2"])
async def test_each_idle_report_goes_to_one_iqueue_and_is_used(start, job, policy):
    workers = start.workers(4, "--task", "timer")
    dispatchers = [start.dispatcher(workers, "--policy", policy) for _ in range(3)]
    await until(lambda: all(worker.status()["dispatchers"] == 3 for worker in workers))

    def counts(name):
        return [dispatcher.status()["counters"][f"iqueue_{name}"] for dispatcher in dispatchers]

    for sent in range(40):
        await until(lambda: sum(counts("joins")) >= 4 + sent)  # noqa: B023
        lengths = counts("length")
        assert sum(lengths) == 4
        await job(dispatchers[lengths.index(max(lengths))], "1ms")
    await until(lambda: sum(counts("joins")) >= 44)
    assert (sum(counts("joins")), sum(counts("hits")), sum(counts("misses"))) == (44, 40, 0)
    assert all(counts("hits"))


async def test_bad_job_headers_get_a_400_that_names_the_header(start, job):
    dispatcher = start.dispatcher([start.worker("--task", "timer", "--slots", 2)], "--max-size", "1m")
    bad = {
        "Job-Size": ["abc", "-1", "nan", "inf", "1e999", "61s", "", "1 2"],
        "Job-Work": ["-1ms", "2m"],
        "Job-Value": ["-1", "nan", "1ms"],
        "Job-Slots": ["0", "1.5", "3"],
    }
    for name, value in [(name, value) for name, values in bad.items() for value in values]:
        response = await job(dispatcher, headers={name: value})
        assert (response.status, response.content_type) == (400, "application/problem+json"), (name, value)
        assert name in json.loads(response.data)["detail"]
    assert timing(await job(dispatcher))["service"] == 0.01
    assert timing(await job(dispatcher, "1s", headers={"Job-Work": "2ms", "Job-Slots": "2"}))["service"] == 0.002


async def test_a_dispatcher_refuses_until_its_worker_appears(start, job):
    port = free_port()
    dispatcher = start.dispatcher([port], "--queue-timeout=50ms")
    response = await job(dispatcher, "1ms")
    assert (response.status, response.headers["Retry-After"]) == (503, "1")
    assert not dispatcher.status()["ready"]
    start.worker(listen=port)
    await until(lambda: dispatcher.status()["ready"])
    assert (await job(dispatcher, "1ms")).status == 200


@pytest.mark.parametrize(
    ("flags", "code", "words"),
    [
        ("dispatcher --worker 1 --policy best", 2, "choose from random, round-robin"),
        ("dispatcher --worker 1 --policy guarded-jsq:e=2", 2, "it takes d, g, c"),
        ("dispatcher --worker 1 --size-from magic", 2, "--size-from"),
        ("dispatcher --worker a:b", 2, "--worker takes HOST:PORT"),
        ("dispatcher", 2, "give --worker"),
        ("dispatcher --backend 127.0.0.1:1 --policy jiq", 2, "needs its workers' help"),
        ("dispatcher --worker 1 --timeout soon", 2, "--timeout"),
        ("worker --scheduler best", 2, "choose from srpt"),
        ("worker --speed 0", 2, "--speed"),
        ("worker --listen {used}", 1, "Address already in use"),
        ("dispatcher --worker {used} --listen {used} --log-level error", 1, "Address already in use"),
    ],
)
def test_bad_usage_is_one_line(start, flags, code, words):
    used = start.worker().address if "{used}" in flags else None
    command = [sys.executable, "-m", "sizewise", *flags.format(used=used).split()]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (result.returncode, result.stderr.count("\n")) == (code, 1), result.stderr
    assert words in result.stderr
