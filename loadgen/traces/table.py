"""What every format is read into: rows of text under named columns.

A format only splits lines. What the cells mean is decided later, in the same way for all formats.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from sizewise.loadgen.traces.lines import Line

Row = dict[str, str]
Split = Callable[[Iterable[Line]], Iterator[tuple[Line, Row | str]]]
"""Gives each line with its row, or with the reason why it makes none."""
Stamp = Literal["start", "end"]


@dataclass(frozen=True, kw_only=True)
class Meaning:
    """What is known of some columns."""

    roles: Mapping[str, str] = field(default_factory=dict)
    """For a role, the columns that may have it, the best first and with spaces between."""
    units: Mapping[float, str] = field(default_factory=dict)
    """The columns in which 1 stands for so many seconds."""
    stamp: Stamp | None = None
    """Which moment of a request its time is."""
    less: Sequence[str] = ()
    """The parts of the size's column that are not the server's."""
    only: tuple[str, str, str] | None = None
    """A column, a pattern that it matches in each job, and what the other rows are."""
    waits: bool = True
    """Whether the size may include waiting for the server."""

    def unit_of(self, column: str) -> float | None:
        return next((unit for unit, columns in self.units.items() if column in columns.split()), None)


@dataclass(frozen=True, kw_only=True)
class Table:
    format: str
    columns: Sequence[str]
    split: Split
    meaning: Meaning | None = None
    decimal: str = "."
    """The decimal mark that is usual in such a file."""
    doubt: str | None = None
    """Why the size cannot be told, unless a flag names it."""

    def rows(self, lines: Iterable[Line]) -> list[Row]:
        return [row for _, row in self.split(lines) if not isinstance(row, str)]
