"""How a job is written as an HTTP request, and what is read from its response."""

import os
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from loadgen.request import job_headers
from sizewise.config.setting_types import Count, Duration, checked, parsed_by
from sizewise.errors import UsageError, quoted
from sizewise.http.client import Origin
from sizewise.http.exchange import HeaderList
from sizewise.model.job import Job

_TOKEN = re.compile(r"[-!#$%&'*+.^_`|~0-9A-Za-z]+")
_HEADER = re.compile(rf"{_TOKEN.pattern}:[^\x00-\x08\x0a-\x1f\x7f]*")
_OURS = ("content-length", "transfer-encoding", "job-size", "job-work")
_SERVICE = re.compile(rb"(?:^|,)\s*service;dur=([0-9]{1,12}(?:\.[0-9]+)?)")

Method = Annotated[str, parsed_by(checked(str, "a method such as POST", lambda m: bool(_TOKEN.fullmatch(m))), "M")]


@Parameter(name="*", group="Requests")
@dataclass(frozen=True, kw_only=True)
class RequestOptions:
    method: Method | None = None
    """GET if not given, or POST with a body."""
    header: Annotated[tuple[str, ...], Parameter(env_var_split=lambda _, text: text.splitlines())] = ()
    """'NAME: VALUE' to send with every request. Repeat it for each."""
    body: Path | None = None
    """A file to send as every request's body."""
    timeout: Duration = 120.0
    """A request that is unfinished this long after its arrival is an error."""
    connections: Count = 10_000
    """The most requests open at once. An arrival past that is an error."""

    def __post_init__(self) -> None:
        for header in self.header:
            if not _HEADER.fullmatch(header):
                raise UsageError(f"--header takes 'NAME: VALUE' on one line, not {quoted(header)}")
            if (name := header.partition(":")[0]).lower() in _OURS:
                raise UsageError(f"--header cannot set {name}, which the load generator writes itself")

    @cached_property
    def content(self) -> bytes:
        try:
            return self.body.read_bytes() if self.body else b""
        except OSError as error:
            raise UsageError(f"--body takes a file that can be read, not {self.body}: {error.strerror}") from None

    def opening(self, origin: Origin) -> bytes:
        """The part of the head that is the same for every job."""
        method = self.method or ("POST" if self.body else "GET")
        target = b"/" + origin.path.removeprefix(b"/")
        lines = [b"%s %s HTTP/1.1" % (method.encode(), target), *map(os.fsencode, self.header)]
        if not any(header.lower().startswith("host:") for header in self.header):
            lines.insert(1, b"Host: " + origin.host)
        if self.body or method in ("POST", "PUT", "PATCH"):
            lines.append(b"Content-Length: %d" % len(self.content))
        return b"\r\n".join(lines) + b"\r\n"


def write_head(opening: bytes, job: Job) -> bytes:
    lines = "".join([f"{name}: {value}\r\n" for name, value in job_headers(job).items()])
    return b"%s%s\r\n" % (opening, lines.encode())


def read_served(headers: HeaderList) -> tuple[str, float]:
    """The worker and the service time; "" and 0 from a server that does not say."""
    worker, service = "", 0.0
    for name, value in headers:
        if (name := name.lower()) == b"job-worker":
            worker = value.decode("ascii", "replace")
        elif name == b"server-timing" and (match := _SERVICE.search(value)):
            service = float(match[1]) / 1e3
    return worker, service
