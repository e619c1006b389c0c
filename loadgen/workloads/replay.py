"""`--replay`: the requests of an access log, or of a file of requests, to send again."""

import re
from array import array
from collections import Counter
from contextlib import closing, suppress
from itertools import islice
from typing import Any, NamedTuple

import msgspec
import numpy as np

from sizewise.errors import UsageError, quoted
from sizewise.http.headers import HOP_BY_HOP
from sizewise.loadgen.notices import warn
from sizewise.loadgen.traces import Trace, TraceOptions, read_trace
from sizewise.loadgen.traces.cells.dates import parse_date
from sizewise.loadgen.traces.lines import read_lines
from sizewise.loadgen.traces.requests import Requests

TOKEN = re.compile(r"[-!#$%&'*+.^_`|~0-9A-Za-z]+")
HEADER = re.compile(rf"{TOKEN.pattern}:[^\x00-\x08\x0a-\x1f\x7f]*")
_NOT_SENT = HOP_BY_HOP | {b"host", b"content-length", b"expect"}


class Replayed(NamedTuple):
    method: str
    target: bytes
    headers: tuple[bytes, ...] = ()
    body: bytes = b""


class _Written(msgspec.Struct, forbid_unknown_fields=True):
    target: str
    method: str | None = None
    headers: dict[str, str | int] | list[tuple[str, str]] = {}
    body: Any = None
    """Text, or any other JSON."""
    body_base64: bytes = b""
    time: float | str | None = None


def read_replay(path: str, options: TraceOptions, seed: int) -> tuple[Trace, list[Replayed]]:
    """The trace has only their times, if there are any."""
    try:
        if path != "-" and _holds_requests(path):
            return _from_requests(path)
    except UsageError as error:
        raise UsageError(f"cannot read {path!r}: {error}") from None
    trace = read_trace(path, options, sized=False)
    trace = trace.spread_out(seed) if trace.coarse else trace
    if not (trace.log.requests and trace.rows):
        raise UsageError(f"{path!r} has no requests to replay: name their column with --target-column")
    logged = [Replayed(*trace.log.requests[row]) for row in trace.rows]
    safe = [each.method in ("GET", "HEAD") for each in logged]
    if others := Counter(each.method for each, sent in zip(logged, safe, strict=True) if not sent):
        counts = ", ".join(f"{count:,} {method}" for method, count in others.most_common(5))
        warn(
            f"only GET and HEAD are sent from an access log, so {others.total():,} requests are left out: {counts}"
        )
    if not any(safe):
        raise UsageError(f"{path!r} has no GET or HEAD to replay")
    times = np.asarray(trace.times)[safe] if trace.times else None
    return _timed(times, sum(safe)), [each for each, sent in zip(logged, safe, strict=True) if sent]


def _timed(times: Any, count: int) -> Trace:
    return Trace(sizes=array("d", [0.0] * count), times=None if times is None else array("d", times - times[0]))


def _holds_requests(path: str) -> bool:
    """An access log in JSON also says how each request went."""
    with suppress(UsageError), closing(read_lines(path)) as lines:
        for _, text in islice(lines, 5):
            with suppress(msgspec.DecodeError, RecursionError):
                keys = msgspec.json.decode(text, type=dict[str, Any]).keys()
                return "target" in keys and (keys <= set(_Written.__struct_fields__) or "body" in keys)
    return False


def _from_requests(path: str) -> tuple[Trace, list[Replayed]]:
    found = []
    for number, text in read_lines(path):
        try:
            written = msgspec.json.decode(text, type=_Written)
            found.append(
                (parse_date(written.time)[0] if isinstance(written.time, str) else written.time, _checked(written))
            )
        except (ValueError, msgspec.DecodeError, RecursionError) as error:
            raise UsageError(f"line {number} is not a request: {quoted(error)}") from None
    if not (times := [time for time, _ in found if time is not None]):
        return _timed(None, len(found)), [request for _, request in found]
    if len(times) < len(found):
        raise UsageError("some requests have a time, and some have none")
    order = np.argsort(times, kind="stable")
    return _timed(np.asarray(times)[order], len(found)), [found[place][1] for place in order]


def _checked(written: _Written) -> Replayed:
    pairs = list(written.headers.items() if isinstance(written.headers, dict) else written.headers)
    body = written.body_base64 or (written.body.encode() if isinstance(written.body, str) else b"")
    if not isinstance(written.body, str | None):
        body = msgspec.json.encode(written.body)
        pairs += (
            []
            if any(name.lower() == "content-type" for name, _ in pairs)
            else [("Content-Type", "application/json")]
        )
    (targets := Requests()).add(written.target)
    method, target = written.method or ("POST" if body else "GET"), targets[0][1]
    if not (TOKEN.fullmatch(method) and target) or len(written.target.split()) > 1:
        raise ValueError("its method is not a word, or its target is not a path")
    if not all(TOKEN.fullmatch(name) and HEADER.fullmatch(f"{name}: {value}") for name, value in pairs):
        raise ValueError("a header is malformed")
    lines = (f"{name}: {value}".encode() for name, value in pairs if name.lower().encode() not in _NOT_SENT)
    return Replayed(method, target, tuple(lines), body)
