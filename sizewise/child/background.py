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
        frames = sys._current_frames()  # noqa: SLF001 (It is documented, in spite of its name.)
        started = (each for each in threading.enumerate() if each not in self._permanent)
        return any(_works(each, frames[each.ident]) for each in started if each.ident in frames)


def _works(thread: threading.Thread, innermost: FrameType) -> bool:
    """It does unless it waits for its next job, or is a daemon that runs only libraries' code."""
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
