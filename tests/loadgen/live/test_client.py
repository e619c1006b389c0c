"""The open-loop client, against small servers that each behave in one way."""

import asyncio
import contextlib
import socket
import time
from collections import Counter
from dataclasses import replace

import pytest

from sizewise.errors import SizewiseError, UsageError
from sizewise.loadgen.live import client
from sizewise.loadgen.live.client import measure
from sizewise.loadgen.live.doubts import CpuMeter, doubts
from sizewise.loadgen.live.request import RequestOptions, read_served
from sizewise.loadgen.results import Run
from sizewise.loadgen.workloads.workload import JobClass, Workload
from sizewise.model.distributions import Exponential, Uniform

WORKLOAD = Workload(classes=(JobClass(1.0, 1, Exponential(0.01)),), rate=1000, jobs=20)


def response(status=200, headers=b"", body=b""):
    return b"HTTP/1.1 %d X\r\n%sContent-Length: %d\r\n\r\n%s" % (status, headers, len(body), body)


class Server:
    """Keeps the requests that are jobs. `answer` gives each one's response, or None to hang up."""

    def __init__(self, answer, greeting):
        self.answer, self.greeting, self.requests = answer, greeting, []
        self.handlers = set()

    async def handle(self, reader, writer):
        self.handlers.add(asyncio.current_task())
        with contextlib.closing(writer), contextlib.suppress(EOFError, ConnectionError, asyncio.CancelledError):
            while True:
                line, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
                headers = dict(each.split(": ", 1) for each in lines)
                body = await reader.readexactly(int(headers.get("Content-Length", 0)))
                if "Job-Size" in headers:
                    self.requests.append((line, headers, body))
                    reply = await self.answer(self)
                else:
                    reply = self.greeting if line.startswith("OPTIONS") else response()
                if reply is None:
                    return
                writer.write(reply)


def always(reply):
    async def answer(_):
        return reply

    return answer


async def never(_):
    await asyncio.Event().wait()


async def until(condition):
    while not condition():
        await asyncio.sleep(0.002)


@pytest.fixture
async def serve():
    started = []

    async def start(answer=None, greeting=b"HTTP/1.1 405 No\r\nContent-Length: 0\r\n\r\n"):
        server = Server(answer or always(response()), greeting)
        listener = await asyncio.start_server(server.handle, "127.0.0.1", 0)
        server.url = f"http://127.0.0.1:{listener.sockets[0].getsockname()[1]}"
        started.append((listener, server))
        return server

    yield start
    for listener, server in started:
        listener.close()
        for handler in server.handlers:
            handler.cancel()
        await asyncio.gather(*server.handlers)


async def test_it_measures_a_server_that_knows_nothing_of_sizewise(serve):
    server = await serve()
    run = (await measure([server.url], WORKLOAD, "plain")).run
    assert (run.setup, run.jobs, run.errors, run.method) == ("plain", 20, 0, "live")
    assert run.mean > 0
    assert run.task is run.mean_service is run.mean_slowdown is run.load is None
    assert {tuple(headers) for _, headers, _ in server.requests} == {("Host", "Job-Size")}


async def test_it_reads_the_task_the_worker_and_the_service_time(serve):
    told = b"Job-Worker: w1\r\nServer-Timing: queue;dur=1.000, service;dur=25.000\r\n"
    server = await serve(always(response(headers=told)), greeting=response(204, b"Job-Task: timer\r\n"))
    result = await measure([server.url], WORKLOAD, "x", capacity=20)
    assert (result.run.task, set(result.records.worker)) == ("timer", {"w1"})
    assert (result.run.mean_service, result.run.load) == pytest.approx((0.025, 0.5))


@pytest.mark.parametrize("timing", [b"", b"db;dur=5", b"self-service;dur=5", b"service;dur=nan", b"service;dur=-1"])
def test_another_servers_timing_is_no_service_time(timing):
    assert read_served([(b"Server-Timing", timing)]) == ("", 0)


async def test_each_job_goes_to_the_url_that_the_simulator_would_use_with_all_its_headers(serve):
    servers = [await serve(), await serve()]
    workload = replace(WORKLOAD, classes=(JobClass(1.0, 4, Exponential(0.01)),), size_noise=1, values=Uniform(2, 9))
    await measure([each.url for each in servers], workload, "x")
    for index, server in enumerate(servers):
        names = "Job-Size", "Job-Work", "Job-Value", "Job-Slots"
        got = sorted(tuple(float(headers[name]) for name in names) for _, headers, _ in server.requests)
        jobs = sorted((job.size, job.work, job.value, 4) for job, to in workload.arrivals(2) if to == index)
        assert jobs and got == [pytest.approx(job, rel=1e-8) for job in jobs]


async def test_it_sends_every_job_although_none_has_been_answered(serve):
    async def only_when_all_are_in(server):
        await until(lambda: len(server.requests) == 20)
        return response()

    records = (await measure([(await serve(only_when_all_are_in)).url], WORKLOAD, "x")).records
    ends = [arrival + took for arrival, took in zip(records.arrival, records.response, strict=True)]
    assert len(ends) == 20 and min(ends) > max(records.arrival)


async def test_a_stalled_generator_counts_the_stall_and_says_so(serve):
    async def stall_once(server):
        if len(server.requests) == 1:
            time.sleep(1)  # The client shares this event loop.
        return response()

    result = await measure([(await serve(stall_once)).url], replace(WORKLOAD, rate=50, jobs=40), "x")
    assert result.run.lag_p99 > 0.3 and result.run.mean > 0.2
    assert any("ran late" in warning for warning in result.run.warnings)


async def test_method_path_headers_and_body(serve, tmp_path):
    (body := tmp_path / "body").write_bytes(b"\x00hello")
    server = await serve()
    options = RequestOptions(header=("host: shop.example", "X-Name: é"), body=body)
    await measure([server.url + "/a%20b?c=d"], WORKLOAD, "x", options=options)
    line, headers, content = server.requests[0]
    assert (line, content) == ("POST /a%20b?c=d HTTP/1.1", b"\x00hello")
    assert (headers["host"], headers["X-Name"], "Host" in headers) == ("shop.example", "é", False)


@pytest.mark.parametrize("header", ["no colon", "A: b\r\nC: d", "A: b\n", "A b: c", "Content-Length: 3"])
def test_a_header_that_would_break_the_request_is_refused(header):
    with pytest.raises(UsageError, match="--header"):
        RequestOptions(header=(header,))


@pytest.mark.parametrize(
    ("reply", "status", "cause"),
    [
        (response(503, body=b'{"detail": "full\\u001b[2J"}'), 503, r"status 503, 'full\x1b[2J'"),
        (response(404, body=b"<html>"), 404, "status 404"),
        (b"nonsense\r\n\r\n", 0, "the response is not valid HTTP"),
        (None, 0, "the connection closed early"),
    ],
)
async def test_errors_are_counted_with_their_cause(serve, reply, status, cause):
    result = await measure([(await serve(always(reply))).url], WORKLOAD, "x")
    assert (result.run.jobs, result.run.errors, result.run.mean) == (20, 20, None)
    assert {each for _, _, each in result.records.failures} == {status}
    assert f"20 × {cause}" in result.run.warnings[0]


async def test_a_response_that_never_ends_times_out(serve):
    server = await serve(always(response(body=b"whole")[:-1]))
    result = await measure([server.url], WORKLOAD, "x", options=RequestOptions(timeout=0.1))
    assert "20 × unfinished after 100 ms (--timeout)" in result.run.warnings[0]
    assert min(took for _, took, _ in result.records.failures) >= 0.1


async def test_arrivals_past_the_bound_on_connections_are_errors(serve):
    server, options = await serve(never), RequestOptions(connections=5, timeout=0.3)
    run = (await measure([server.url], replace(WORKLOAD, rate=1e9), "x", options=options)).run
    assert len(server.requests) <= 5 and run.errors == 20
    assert "15 × not sent, as 5 requests were open (--connections)" in run.warnings[0]


async def test_a_cancelled_run_keeps_what_it_measured(serve):
    async def only_the_first(server):
        return response() if len(server.requests) == 1 else await never(server)

    server, kept = await serve(only_the_first), []
    running = asyncio.create_task(
        measure([server.url], replace(WORKLOAD, rate=100, jobs=9999), "x", keep=kept.append)
    )
    await until(lambda: len(server.requests) > 1)
    seen = len(server.requests)
    await until(lambda: len(server.requests) > seen + 3)
    running.cancel()
    with pytest.raises(asyncio.CancelledError):
        await running
    [result] = kept
    assert (result.run.jobs, result.run.errors) == (1, 0)
    assert "unfinished jobs are left out" in result.run.warnings[-1]


async def test_a_run_with_no_jobs_ends(serve):
    run = (await measure([(await serve()).url], replace(WORKLOAD, duration=1e-9), "x")).run
    assert (run.jobs, run.mean, run.lag_p99, run.warnings) == (0, None, None, [])


async def test_a_server_may_hang_up_on_options(serve):
    assert (await measure([(await serve(greeting=None)).url], WORKLOAD, "x")).run.errors == 0


@pytest.mark.parametrize(("listens", "cause"), [(False, ": cannot connect: Connection refused"), (True, " within")])
async def test_a_server_that_does_not_answer_stops_the_run_before_it_starts(serve, monkeypatch, listens, cause):
    monkeypatch.setattr(client, "_GREETING", 0.2 if listens else 30)
    with socket.socket() as mute:
        mute.bind(("127.0.0.1", 0))
        if listens:
            mute.listen()
        url = f"http://127.0.0.1:{mute.getsockname()[1]}"
        with pytest.raises(SizewiseError, match=f"{url} does not answer{cause}"):
            await measure([url], WORKLOAD, "x")


@pytest.mark.parametrize(
    ("mean", "lag", "busy", "doubted"),
    [(0.001, 0.001, 0.9, ""), (1.0, 0.05, 0.9, ""), (0.02, 0.01, 0.9, "ran late"), (0.02, 0.001, 0.99, "99% busy")],
)
def test_lag_is_doubted_only_where_it_matters(mean, lag, busy, doubted):
    said = list(doubts(Run(setup="x", mean=mean, lag_p99=lag, details={"machine_busy": busy}), Counter()))
    assert [doubted in each for each in said] == [True] * bool(doubted)


def test_the_meter_sees_our_own_cpu_time():
    meter, start = CpuMeter(), time.monotonic()
    while time.monotonic() - start < 0.5:
        pass
    shares = meter.shares()
    assert shares["generator_cores"] > 0 and 0 < shares["machine_busy"] <= 1
