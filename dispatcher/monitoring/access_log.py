"""The access log: one line of JSON for each request. `sizewise advise` reads it as it stands."""

import asyncio
import logging
import sys
import time
from pathlib import Path

import msgspec

from sizewise.errors import UsageError
from sizewise.http.response import HttpExchange

log = logging.getLogger(__name__)

FORMAT = 1
_BATCH = 0.05
"""Seconds. Lines go out together, in whole lines, so that several dispatchers can append to one file."""


class AccessLog:
    def __init__(self, path: str) -> None:
        self._path = path
        self._lines = bytearray()
        self._failing = False
        try:
            self._write()
        except OSError as error:
            raise UsageError(f"--access-log: cannot write to {path}: {error.strerror}") from None

    def add(self, exchange: HttpExchange, outcome: str, response: float) -> None:
        if not self._lines:
            asyncio.get_running_loop().call_later(_BATCH, self.flush)
        job = exchange.job
        entry = {
            "format": FORMAT,
            "time": round(time.time() - response, 6),
            "client": exchange.client,
            "method": exchange.method,
            "target": exchange.target.decode(errors="backslashreplace"),
            "status": exchange.status,
            "outcome": outcome,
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
        try:
            self._write()
            self._failing = False
        except OSError as error:
            if not self._failing:
                log.error("dropping lines of the access log %s: %s", self._path, error.strerror)
            self._failing = True
        self._lines.clear()

    def _write(self) -> None:
        if self._path == "-":
            sys.stdout.buffer.write(self._lines)
            sys.stdout.buffer.flush()
        else:
            with Path(self._path).open("ab") as file:  # Anew each time, so that it can be rotated by renaming.
                file.write(self._lines)
