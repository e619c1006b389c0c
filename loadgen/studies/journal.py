"""`trials.jsonl`: every trial that has ever finished in a folder. All else there is made from it."""

import os
from pathlib import Path
from typing import Self

import msgspec

from sizewise.errors import SizewiseError, UsageError
from sizewise.loadgen.results import Run

FORMAT = 1
NAME = "trials.jsonl"


class _Entry(msgspec.Struct):
    format: int
    key: str = ""
    run: msgspec.Raw = msgspec.Raw()


class Journal:
    def __init__(self, folder: Path) -> None:
        self._path = path = folder / NAME
        self.runs: dict[str, Run] = {}
        try:
            folder.mkdir(parents=True, exist_ok=True)
            made = "trials.csv", "report.html", "summary.json", "figure.svg"
            if not path.exists() and any((folder / name).exists() for name in made):
                raise UsageError(f"--out {folder} already holds a run: name another folder, or remove that one")
            self._file = path.open("a+b", buffering=0)
        except OSError as error:
            raise UsageError(f"--out takes a folder that can be written, not {folder}: {error.strerror}") from None

    def __enter__(self) -> Self:
        try:
            if hasattr(os, "lockf"):  # Windows has none.
                self._file.seek(0)
                os.lockf(self._file.fileno(), os.F_TLOCK, 0)
            self._read()
        except BaseException as error:
            self._file.close()
            if isinstance(error, BlockingIOError | PermissionError):
                raise UsageError(f"another study is running in {self._path.parent}") from None
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def _read(self) -> None:
        """A kill can leave half a line at the end, whose trial then runs again."""
        self._file.seek(0)
        *lines, rest = (whole := self._file.readall()).removeprefix(b"\xef\xbb\xbf").split(b"\n")
        for number, line in enumerate(lines, 1):
            try:
                if line.strip() and (entry := msgspec.json.decode(line, type=_Entry)).format > FORMAT:
                    raise UsageError(f"{self._path}: format {entry.format} needs a newer Sizewise")
                if line.strip():
                    self.runs[entry.key] = msgspec.json.decode(entry.run, type=Run)
            except (msgspec.DecodeError, UnicodeDecodeError):
                raise UsageError(
                    f"{self._path}: line {number} is damaged; remove it, and its trial runs again"
                ) from None
        if rest and not lines and not rest.startswith(b'{"format"'[: len(rest)]):
            raise UsageError(f"{self._path} is not the journal of a study; name another folder")
        self._file.truncate(len(whole) - len(rest))

    def add(self, key: str, run: Run) -> None:
        self.runs[key] = run
        try:
            self._file.write(msgspec.json.encode({"format": FORMAT, "key": key, "run": run}) + b"\n")
            os.fsync(self._file.fileno())
        except OSError as error:
            raise SizewiseError(f"cannot write to {self._path}: {error.strerror}") from None
