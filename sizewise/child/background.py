"""Whether a process that has no request still has work of its own, as opposed to threads that libraries keep."""

import queue
import sys
import sysconfig
import threading
from collections.abc import Iterator
from concurrent.futures import thread as executor
from types import FrameType

_STANDARD_LIBRARY = sysconfig.get_path("stdlib")


class BackgroundWork:
    def __init__(self) -> None:
        """The threads that are there before the first request belong to the server."""
        self._permanent = set(threading.enumerate())

    @property
    def possible(self) -> bool:
        return threading.active_count() > 1

    @property
    def under_way(self) -> bool:
        return any(thread not in self._permanent for thread, _ in busy_threads())


def busy_threads() -> Iterator[tuple[threading.Thread, FrameType]]:
    """Give the other threads that are at work, each with its innermost frame."""
    frames = sys._current_frames()  # noqa: SLF001 (It is documented, in spite of its name.)
    for thread in threading.enumerate():
        frame = frames.get(thread.ident or 0)
        if frame and thread is not threading.current_thread() and _works(thread, frame):
            yield thread, frame


def _works(thread: threading.Thread, innermost: FrameType) -> bool:
    """A thread works unless it waits for its next job, or is a daemon that runs only libraries' code."""
    files = list(_files(innermost))
    if files[0] == executor.__file__ or queue.__file__ in files[:2]:
        return False
    return not thread.daemon or isinstance(thread, threading.Timer) or not all(map(_is_library, files))


def _files(frame: FrameType | None) -> Iterator[str]:
    while frame:
        yield frame.f_code.co_filename
        frame = frame.f_back


def _is_library(file: str) -> bool:
    return file.startswith((_STANDARD_LIBRARY, "<frozen")) or "/site-packages/" in file or "/dist-packages/" in file
