"""How a job is written as an HTTP request, and what is read from its response."""

import os
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from sizewise.config.setting_types import Count, Duration, Fraction, Time, checked, parsed_by
from sizewise.errors import UsageError, quoted
from sizewise.http.exchange import HeaderList
from sizewise.loadgen.request import job_headers
from sizewise.loadgen.workloads.replay import HEADER, TOKEN, Replayed
from sizewise.model.job import Job

if TYPE_CHECKING:
    from sizewise.http.client import Origin

_OURS = ("content-length", "transfer-encoding", "job-size", "job-work")
_SERVICE = re.compile(rb"(?:^|,)\s*service;dur=([0-9]{1,12}(?:\.[0-9]+)?)")

Method = Annotated[str, parsed_by(checked(str, "a method such as POST", lambda m: bool(TOKEN.fullmatch(m))), "M")]


@Parameter(name="*", group="Requests")
@dataclass(frozen=True, kw_only=True)
class RequestOptions:
    replay: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    """Send the GETs and HEADs of this access log, or the requests of a JSON Lines file, at their times or
    --rate."""
    ca: Path | None = None
    """Trust these PEM certificates for https URLs."""
    method: Method | None = None
    """The HTTP method; GET by default, or POST if there is a body."""
    header: Annotated[tuple[str, ...], Parameter(env_var_split=lambda _, text, **__: text.splitlines())] = ()
    """'NAME: VALUE' to send with every request. Repeat it for each."""
    body: Path | None = None
    """A file to send as every request's body."""
    timeout: Duration = 120.0
    """A request that is unfinished this long after its arrival is an error."""
    connections: Count = 10_000
    """The most requests open at once. An arrival past that is an error."""
    warmup: Fraction = 0.0
    """The share of the first jobs to leave out of the results."""

    def __post_init__(self) -> None:
        if self.replay and (self.method or self.body):
            raise UsageError("--replay takes the place of --method and --body")
        for header in self.header:
            if not HEADER.fullmatch(header):
                raise UsageError(f"--header takes 'NAME: VALUE' on one line, not {quoted(header)}")
            if (name := header.partition(":")[0]).lower() in _OURS:
                raise UsageError(f"--header cannot set {name}, which the load generator writes itself")

    @cached_property
    def content(self) -> bytes:
        try:
            return self.body.read_bytes() if self.body else b""
        except OSError as error:
            raise UsageError(f"--body takes a file that can be read, not {self.body}: {error.strerror}") from None

    def opening(self, origin: "Origin", replayed: Replayed | None = None) -> bytes:
        """The head, but for what it says of the job. A replayed target goes below the URL's own path."""
        own = Replayed(self.method or ("POST" if self.body else "GET"), b"/" + origin.path.removeprefix(b"/"))
        method, target, headers, body = replayed or own._replace(body=self.content)
        target = origin.path.partition(b"?")[0].rstrip(b"/") + target if replayed else target
        given = {os.fsencode(header).partition(b":")[0].lower() for header in self.header}
        lines = [
            b"%s %s HTTP/1.1" % (method.encode(), target),
            *([] if b"host" in given else [b"Host: " + origin.host]),
        ]
        lines += (
            *map(os.fsencode, self.header),
            *(each for each in headers if each.partition(b":")[0].lower() not in given),
        )
        if body or self.body or method in ("POST", "PUT", "PATCH"):
            lines.append(b"Content-Length: %d" % len(body))
        return b"\r\n".join(lines) + b"\r\n"


def write_head(opening: bytes, job: Job) -> bytes:
    lines = "".join([f"{name}: {value}\r\n" for name, value in job_headers(job).items()])
    return b"%s%s\r\n" % (opening, lines.encode())


def tenant_lines(job: Job) -> bytes:
    """Each tenant has an address of its own, from the range for benchmarks (RFC 2544)."""
    if not job.tenant:
        return b""
    number = int(job.tenant.partition("-")[2] or 0)
    address = 18 + (number >> 16), number >> 8 & 255, number & 255
    return b"X-Forwarded-For: 198.%d.%d.%d\r\nX-Tenant: %s\r\n" % (*address, job.tenant.encode())


def read_served(headers: HeaderList) -> tuple[str, float]:
    """The worker and the service time; "" and 0 from a server that does not say."""
    worker, service = "", 0.0
    for name, value in headers:
        if (name := name.lower()) == b"job-worker":
            worker = value.decode("ascii", "replace")
        elif name == b"server-timing" and (match := _SERVICE.search(value)):
            service = float(match[1]) / 1e3
    return worker, service


@Parameter(name="*", group="Requests")
@dataclass(frozen=True, kw_only=True)
class CompareOptions(RequestOptions):
    trials: Count = 1
    """Runs of each setup, each with the next seed. Their spread gives the 95% interval."""
    delay: Time = 0.0
    """How long the workers hold every message back, each way."""
    report_delay: Time = 0.0
    """How much longer they hold back what they say of their state. Jobs and replies are not delayed by this."""
    report_gap: Time | None = None
    """The least time between a worker's reports, for each dispatcher that listens; 0.5ms by default."""
    wsgi: str | None = None
    """Run each setup on this WSGI application, as MODULE:APP, with the requests of --replay."""
    asgi: str | None = None
    """Run each setup on this ASGI application, as MODULE:APP, with the requests of --replay."""

    @property
    def for_workers(self) -> dict[str, Any]:
        given = {
            "delay": self.delay or None,
            "report_delay": self.report_delay or None,
            "report_gap": self.report_gap,
        }
        return {name: time for name, time in given.items() if time is not None}

    @property
    def application(self) -> dict[str, str]:
        return {name: target for name, target in (("wsgi", self.wsgi), ("asgi", self.asgi)) if target}
