"""`--warm-up`: requests that a new release's processes must answer before they take traffic."""

import asyncio
import time
from collections.abc import Sequence
from urllib.parse import quote, urlsplit

from sizewise.config.address import LOOPBACK
from sizewise.config.units import format_time
from sizewise.errors import Refusal, UsageError, quoted
from sizewise.http.exchange import Exchange, HeaderList, Sink
from sizewise.model.job import Job
from sizewise.worker.pool.app_process import AppProcess
from sizewise.worker.pool.core.request import RUNNING
from sizewise.worker.pool.invocation import Invocation

_VISIBLE = bytes(range(0x21, 0x7F))


def host_and_target(given: str) -> tuple[bytes, bytes]:
    try:
        url = urlsplit(quote(given, _VISIBLE))
    except ValueError:
        url = urlsplit("")
    if not url.path.startswith("/"):
        raise UsageError(f"--warm-up takes a path such as /health, or a URL with one, not {quoted(given)}")
    return (url.netloc or "localhost").encode(), (url.path + f"?{url.query}" * bool(url.query)).encode()


class _Question(Exchange):
    """It is its own invocation's driver too, since the pool knows nothing of the process yet."""

    wall_time = False

    def __init__(self, given: str) -> None:
        host, target = host_and_target(given)
        job, secure = Job(0, 0.0, time.monotonic()), given.startswith("https:")
        super().__init__(job, "GET", target, [(b"Host", host)], 0, LOOPBACK, LOOPBACK, secure)
        self.done, self.problem = asyncio.Event(), ""

    def respond(self, status: int, reason: bytes, headers: HeaderList, body: bytes, last: bool) -> None:
        self.problem = f"it answers with status {status}" if status >= 400 else ""

    def fail(self, refusal: Refusal) -> None:
        self.problem = str(refusal)

    def failed(self, exchange: Exchange, error: Exception) -> None:
        self.problem = repr(error)

    def undelivered(self, invocation: Invocation) -> None:
        self.problem = "its process has ended"
        self.done.set()

    def ended(self, invocation: Invocation) -> None:
        self.done.set()

    def write(self, body: bytes, last: bool) -> None: ...

    def switch(self, sink: Sink) -> None: ...

    def hold(self, held: bool) -> None: ...

    def reader_changed(self, invocation: Invocation) -> None: ...


async def warm_up(process: AppProcess, paths: Sequence[str], patience: float) -> None:
    """Raises `UsageError`."""
    for path in paths:
        question = _Question(path)
        invocation = Invocation(question, question)
        invocation.process, invocation.state, invocation.began = process, RUNNING, time.monotonic()
        process.requests[invocation] = None
        process.serve(invocation)
        try:
            await asyncio.wait_for(question.done.wait(), patience)
        except TimeoutError:
            question.problem = f"no answer came within {format_time(patience)} (--timeout)"
        del process.requests[invocation]
        if question.problem:
            raise UsageError(f"--warm-up {quoted(path)}: {question.problem}")
