import asyncio
import gc
import signal

import aiohttp
import pytest

from tests.integration.processes import Process, Processes

# A shell's background job ignores SIGINT, and so would the commands that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

LOST_EXCEPTION = "exception was never retrieved"
"""asyncio logs this for a task or a future whose failure nobody has seen."""


@pytest.fixture(scope="session", autouse=True)
def no_process_loses_an_exception():
    """Each process that a test starts is checked as it is closed, whichever fixture or test has started it."""

    def close(process, unchecked=Process.close):
        try:
            log = process.log
        except FileNotFoundError:  # It has been closed before.
            log = ""
        unchecked(process)
        assert LOST_EXCEPTION not in log, log

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Process, "close", close)
        yield


@pytest.hookimpl(wrapper=True, trylast=True)
def pytest_runtest_teardown():
    try:
        return (yield)
    finally:
        gc.collect(1)  # A task in a cycle tells only now. A full collection would be too slow for each test.


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """The same, for the test's own event loop and for processes that write to its standard error."""
    report = yield
    if report.when == "teardown" and report.passed and LOST_EXCEPTION in report.caplog + report.capstderr:
        report.outcome, report.longrepr = "failed", f"an {LOST_EXCEPTION}; the captured output has it"
    return report


@pytest.fixture
def start():
    """`start.worker(*flags)`, `start.workers(count, *flags)`, `start.dispatcher(workers, *flags)`."""
    with Processes() as processes:
        yield processes
        for process in processes.all:
            assert 'sizewise/cli.py", line' not in process.log, process.log
            assert "Unhandled exception" not in process.log, process.log
            assert "Exception in callback" not in process.log, process.log
            assert "Fatal error" not in process.log, process.log


@pytest.fixture
async def client():
    """Opens a connection for each request, so that it has nothing to retry by itself."""
    connector = aiohttp.TCPConnector(limit=0, force_close=True)
    async with aiohttp.ClientSession(connector=connector, auto_decompress=False) as session:
        session._retry_connection = False
        yield session


@pytest.fixture
def job(client):
    """`await job(process, "20ms")` gives the response, with its body read into `.data`."""

    async def send(process, size=None, method="GET", path="/", headers=(), **options):
        headers = {**({} if size is None else {"Job-Size": size}), **dict(headers)}
        async with client.request(method, process.url + path, headers=headers, **options) as response:
            response.data = await response.read()
            return response

    return send


@pytest.fixture
async def send(job):
    """Like `job`, but in a task, for requests that stay open while a test goes on."""
    tasks = []

    def begin(process, size=None, path="/", **options):
        tasks.append(asyncio.create_task(job(process, size, path=path, **options)))
        return tasks[-1]

    yield begin
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


@pytest.fixture(scope="module")
def shared():
    """Like `start`, for processes that serve a whole module. None of them may log a traceback."""
    with Processes() as processes:
        yield processes
        for process in processes.all:
            assert "Traceback" not in process.log, process.log
