"""The access log: one line for each request. `sizewise advise` reads its JSON as it stands."""

import asyncio
import contextlib
import logging
import os
import time
from pathlib import Path

import msgspec

from sizewise.config.settings import DispatcherSettings
from sizewise.dispatcher.monitoring.log_template import LogTemplate
from sizewise.errors import UsageError
from sizewise.http.headers import header_of, request_id_of, trace_id_of
from sizewise.http.response import HttpExchange
from sizewise.runtime.output import STDOUT, Output, write_all

log = logging.getLogger(__name__)

FORMAT = 1
_BATCH = 0.05
"""Seconds. Lines go out together, in whole lines, so that several dispatchers can append to one file."""


def template_of(settings: DispatcherSettings) -> LogTemplate | None:
    return None if settings.access_log_format == "json" else LogTemplate(settings.access_log_format)


class AccessLog:
    def __init__(self, path: str, template: LogTemplate | None = None) -> None:
        self._path, self._template, self._lines = path, template, bytearray()
        self._descriptor: int | None = None
        self._failing = False
        self.output = STDOUT if path == "-" else Output(self._write)
        try:
            if path != "-" and not Path(path).is_fifo():  # Opening that would wait for a reader.
                self._write(b"")
        except OSError as error:
            raise UsageError(f"--access-log: cannot write to {path}: {error.strerror}") from None

    def add(self, exchange: HttpExchange) -> None:
        if not self._lines:
            asyncio.get_running_loop().call_later(_BATCH, self.flush)
        if self._template:
            self._lines += self._template.line(exchange) + b"\n"
            return
        job, response = exchange.job, time.monotonic() - exchange.job.arrival
        entry = {
            "format": FORMAT,
            "time": round(time.time() - response, 6),
            "request_id": request_id_of(exchange) or None,
            "trace_id": trace_id_of(exchange) or None,
            "host": header_of(exchange, b"host").decode("latin-1") or None,
            "client": exchange.client,
            "tenant": job.tenant or None,
            "route": job.route or None,
            "method": exchange.method,
            "target": exchange.target.decode(errors="backslashreplace"),
            "status": exchange.status,
            "outcome": exchange.outcome,
            "size": job.size,
            "value": job.value,
            "slots": job.slots,
            "worker": exchange.worker or None,
            "queue": round(exchange.queue, 6),
            "service": round(exchange.service, 6),
            "work": exchange.measured and round(exchange.measured, 9),
            "response": round(response, 6),
        }
        self._lines += msgspec.json.encode(entry) + b"\n"

    def flush(self) -> None:
        self.output.add(self._lines)
        self._lines.clear()
        if self.output.dropped and not self._failing:
            self._failing = True
            log.error("dropping lines of the access log %s, which cannot be written or is not read", self._path)

    def reopen(self) -> None:
        """Each write does so by itself. But a tool that has rotated the log may wait for the new file."""
        if self._path != "-" and not Path(self._path).exists():
            with contextlib.suppress(OSError):
                Path(self._path).touch()

    def _write(self, lines: bytes) -> None:
        """It opens the file anew if that has been renamed, as rotation does."""
        path = Path(self._path)
        if self._descriptor is not None and not (
            path.exists() and os.path.samestat(path.stat(), os.fstat(self._descriptor))
        ):
            os.close(self._descriptor)
            self._descriptor = None
        if self._descriptor is None:
            self._descriptor = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)
        write_all(self._descriptor, lines)
