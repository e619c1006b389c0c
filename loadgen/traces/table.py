"""What every format is read into: rows of text under named columns.

A format only splits lines. What the cells mean is decided later, in the same way for all formats.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from loadgen.traces.lines import Line

Row = Mapping[str, str]
Split = Callable[[Iterable[Line]], Iterator[tuple[Line, Row | str]]]
"""Gives each line with its row, or with the reason why it makes none."""


@dataclass(frozen=True, kw_only=True)
class Table:
    format: str
    columns: Sequence[str]
    split: Split
    roles: Mapping[str, str] = field(default_factory=dict)
    """The column for "time", "size", "slots" or "value", where the format settles it."""
    units: Mapping[str, float] = field(default_factory=dict)
    """The seconds that 1 in a column stands for, where the format settles it."""
    decimal: str = "."
    """The decimal mark that is usual in such a file."""

    def rows(self, lines: Iterable[Line]) -> list[Row]:
        return [row for _, row in self.split(lines) if not isinstance(row, str)]
