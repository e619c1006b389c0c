"""The end of a benchmark that passes or fails."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from benchmarks.support.rows import show

Row = Mapping[str, object]


@dataclass(frozen=True)
class Check:
    what: str
    found: float | None
    """None if the run gave nothing to measure, which is a failure."""
    most: float = 0

    @property
    def passed(self) -> bool:
        return self.found is not None and self.found <= self.most


def conclude(tables: Mapping[str, Sequence[Row]], checks: Sequence[Check], as_json: bool) -> None:
    """Print the tables and the checks. Exits 1 if one of those has failed."""
    verdicts = [{"check": c.what, "found": c.found, "at_most": c.most, "passed": c.passed} for c in checks]
    tables = {**tables, "checks": verdicts}
    if as_json:
        show([{"part": part, **row} for part, rows in tables.items() for row in rows], as_json)
    else:
        for rows in filter(None, tables.values()):
            show(rows, as_json)
            print()
    if failed := [check.what for check in checks if not check.passed]:
        raise SystemExit(f"failed: {'; '.join(failed)}")
