"""Writing logs without ever blocking the event loop. What a stuck reader or disk cannot take is dropped."""

import atexit
import logging
import os
import select
import signal
import threading
from collections.abc import Callable
from functools import partial

_MAX_UNWRITTEN = 4 * 2**20
_PATIENCE, _PATIENCE_AT_EXIT = 0.05, 1.0


class Output:
    """A thread does the writing."""

    def __init__(self, write: Callable[[bytes], None]) -> None:
        """`write` may block, or raise `OSError`."""
        self._write = write
        self.dropped = 0
        """Lines."""
        self._unwritten = bytearray()
        self._changed = threading.Condition()
        self._thread: threading.Thread | None = None
        self._writing = False

    def add(self, lines: bytes | bytearray, wait: bool = False) -> None:
        """Queue data for writing. `wait` keeps the order with other writers, unless the output is behind."""
        with self._changed:
            behind = not self._is_idle()
            if len(self._unwritten) > _MAX_UNWRITTEN:
                self.dropped += lines.count(b"\n")
                return
            self._unwritten += lines
            if not self._thread:
                self._thread = threading.Thread(target=self._run, name="output", daemon=True)
                self._thread.start()
                atexit.register(self._flush, _PATIENCE_AT_EXIT)
            self._changed.notify_all()
            if wait and not behind:
                self._flush(_PATIENCE)

    def _is_idle(self) -> bool:
        return not (self._unwritten or self._writing)

    def _flush(self, patience: float) -> None:
        with self._changed:
            self._changed.wait_for(self._is_idle, patience)

    def _run(self) -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTTOU})  # Or a terminal could refuse a write for ever.
        while True:
            with self._changed:
                self._writing = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._unwritten)
                lines, self._unwritten, self._writing = bytes(self._unwritten), bytearray(), True
            try:
                self._write(lines)
            except OSError:
                with self._changed:
                    self.dropped += lines.count(b"\n")


def write_all(descriptor: int, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(descriptor, rest) :]
        except BlockingIOError:  # A program that shares the pipe has made it non-blocking, as Node.js does.
            select.select([], [descriptor], [])


STDOUT, STDERR = Output(partial(write_all, 1)), Output(partial(write_all, 2))


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        STDERR.add(f"{self.format(record)}\n".encode(errors="backslashreplace"), wait=True)


def start_logging(level: str, name: str) -> None:
    layout = f"%(asctime)s %(levelname)s {name}[%(process)d] %(message)s"
    logging.basicConfig(level=level.upper(), format=layout, handlers=[_Handler()])
    logging.getLogger("asyncio").setLevel(logging.WARNING)


def say(*lines: str) -> None:
    """On standard output."""
    STDOUT.add("".join(f"{line}\n" for line in lines).encode(errors="backslashreplace"), wait=True)
