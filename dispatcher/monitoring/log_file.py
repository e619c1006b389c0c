"""A log that never blocks a request. Lines that it cannot take are dropped and counted."""

import asyncio
import contextlib
import logging
import os
from pathlib import Path

from sizewise.errors import UsageError
from sizewise.runtime.output import STDOUT, Output, write_all

log = logging.getLogger(__name__)

_BATCH = 0.05
"""Seconds. Lines go out together, in whole lines, so that several dispatchers can append to one file."""


class LogFile:
    def __init__(self, path: str, name: str) -> None:
        """`name` is "access" for `--access-log`."""
        self._path, self._name, self._lines = path, name, bytearray()
        self._descriptor: int | None = None
        self._failing = False
        self.output = STDOUT if path == "-" else Output(self._write)
        try:
            if path != "-" and not Path(path).is_fifo():  # Opening that would wait for a reader.
                self._write(b"")
        except OSError as error:
            raise UsageError(f"--{name}-log: cannot write to {path}: {error.strerror}") from None

    def add(self, line: bytes) -> None:
        if not self._lines:
            asyncio.get_running_loop().call_later(_BATCH, self.flush)
        self._lines += line

    def flush(self) -> None:
        self.output.add(self._lines)
        self._lines.clear()
        if self.output.dropped and not self._failing:
            self._failing = True
            log.error(
                "dropping lines of the %s log %s, which cannot be written or is not read", self._name, self._path
            )

    def reopen(self) -> None:
        """Each write does so by itself. But a tool that has rotated the log may wait for the new file."""
        if self._path != "-" and not Path(self._path).exists():
            with contextlib.suppress(OSError):
                Path(self._path).touch()

    def _write(self, lines: bytes) -> None:
        """Write to the file, and open it again first if it has been rotated."""
        path = Path(self._path)
        if self._descriptor is not None and not (
            path.exists() and os.path.samestat(path.stat(), os.fstat(self._descriptor))
        ):
            os.close(self._descriptor)
            self._descriptor = None
        if self._descriptor is None:
            self._descriptor = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)
        write_all(self._descriptor, lines)
