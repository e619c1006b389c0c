"""The files that a version of the user's code was loaded from, so that no later process starts from other code."""

import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

_CODE = ".js .mjs .cjs .jsx .ts .tsx .py .rb .php .pl .lua .jar .dll .so".split()
_LOCKS = "package-lock.json", "yarn.lock", "pnpm-lock.yaml", "Gemfile.lock", "composer.lock"
_MOST_SEEN = 20_000
Stamps = dict[str, tuple[int, int] | None]


class SourceChangedError(Exception):
    """With the first file that has."""


class Sources:
    def __init__(self, files: Iterable[str] = ()) -> None:
        self._stamps = stamps_of(files)
        self._changed: str | None = None

    def check(self) -> None:
        changed = (file for file, stamp in self._stamps.items() if _stamp(file) != stamp)
        if file := self._changed or next(changed, None):
            self._changed = file
            raise SourceChangedError(file)


def stamps_of(files: Iterable[str]) -> Stamps:
    return {file: _stamp(file) for file in files}


def code_in(folder: Path) -> Iterator[str]:
    """Find the code of a server that cannot say what it has loaded. Lock files stand for its libraries."""
    return (file for file in itertools.islice(_walk(folder), _MOST_SEEN) if file.endswith((*_CODE, *_LOCKS)))


def _walk(folder: Path) -> Iterator[str]:
    if folder == folder.parent:  # A service that was given no folder runs in the root.
        return
    for place, folders, files in os.walk(folder):
        folders[:] = [each for each in folders if each[0] != "." and each not in ("node_modules", "site-packages")]
        yield from (f"{place}/{name}" for name in (*files, ""))


def _stamp(file: str) -> tuple[int, int] | None:
    try:
        status = os.stat(file)  # noqa: PTH116
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size
