"""Choosing the column for each role: by flag, else by the format, else by its name, else by its values."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from sizewise.errors import UsageError, quoted
from sizewise.loadgen.traces import names
from sizewise.loadgen.traces.formats.text import DATE
from sizewise.loadgen.traces.options import TraceOptions
from sizewise.loadgen.traces.table import Row, Table

ABSENT = frozenset(("", "-", "-1", "null", "NULL", "None", "NA", "N/A", "n/a", "NaN", "nan", "Unknown"))
_SHAPES = {
    "moment": re.compile(rf"{DATE}|1\d{{9}}(?:\d{{3}}){{0,3}}(?:\.\d+)?"),
    "number": re.compile(r"(?!1\d{9}(?:\d{3}){0,3}(?:\.|$))\d[\d.,]*(?:e-?\d+)?"),
    "whole": re.compile(r"\d+(?:\.0)?"),
    "with unit": re.compile(r"\d[\d.]*\s?[mµμun]?s"),
    "path": re.compile(r"(?:[A-Z]+ )?/.*"),
}


def _listed(columns: Sequence[str], most: int = 15) -> str:
    return ", ".join(map(quoted, columns[:most])) + (", ..." if len(columns) > most else "")


def _named(name: str, role: str, columns: Sequence[str]) -> list[str]:
    numbered = {str(number): column for number, column in enumerate(columns, 1)}
    if name in columns or name in numbered:
        return [name if name in columns else numbered[name]]
    if alike := [column for column in columns if names.plain(column) == names.plain(name)]:
        return alike
    raise UsageError(f"--{role}-column takes one of {_listed(columns)}, not {quoted(name)}")


def _usual(role: str, columns: Sequence[str]) -> list[str]:
    ranks = {column: rank for column in columns if (rank := names.rank(column, role)) is not None}
    best = min(ranks.values(), default=None)
    return [column for column, rank in ranks.items() if rank == best]


def _only(candidates: list[str], role: str, sample: Sequence[Row]) -> str:
    if len(candidates) > 1:
        readings = (
            f"--{role}-column {quoted(each)} for {', '.join(map(quoted, _cells(sample, each)[:3]))}"
            for each in candidates[:4]
        )
        raise UsageError(
            f"the {role} could be in any of {_listed(candidates)}: choose with {'; or '.join(readings)}"
        )
    return candidates[0]


def _cells(sample: Sequence[Row], column: str) -> list[str]:
    return [cell for row in sample[:200] if (cell := row.get(column, "").strip()) not in ABSENT]


def _shaped(shape: str, columns: Sequence[str], sample: Sequence[Row]) -> list[str]:
    """Those whose cells nearly all have the shape."""
    fits, found = _SHAPES[shape].fullmatch, ((each, _cells(sample, each)) for each in columns[:500])
    return [each for each, cells in found if sum(bool(fits(cell[:200])) for cell in cells) > 0.9 * len(cells)]


def is_bytes(column: str, table: Table, sample: Sequence[Row]) -> bool:
    """In a log of HTTP requests, a `size` in whole numbers is the response's."""
    of_requests = not table.meaning and any(_usual(role, table.columns) for role in ("status", "method", "target"))
    return bool(names.plain(column) == "size" and of_requests and _shaped("whole", [column], sample))


def _guess(role: str, free: list[str], table: Table, sample: Sequence[Row]) -> list[str]:
    usual = _usual(role, free)
    if role == "size":
        if timed := [each for each in usual if not (names.counted_in(each) or is_bytes(each, table, sample))]:
            return timed
        spans = [each for each in _shaped("number", free, sample) if not names.counted_in(each)]
        with_unit = [each for each in _shaped("with unit", free, sample) if not names.is_part(each)]
        return list(dict.fromkeys([*filter(names.says_duration, spans), *with_unit])) or usual
    if role == "target":
        return usual or _shaped("path", free, sample)
    if role not in ("time", "end"):
        return usual
    moments = [each for each in _shaped("moment", free, sample) if each != "logged"]
    if role == "end":
        return usual or [each for each in moments if names.says_moment(each, "end")]
    if usual and not (moments and set(usual).isdisjoint(moments) and all(map(names.unit_of, usual))):
        return usual
    starts = [each for each in moments if names.says_moment(each, "start")]
    return starts or ([] if _cells(sample, "logged") else moments)


def choose_columns(table: Table, sample: Sequence[Row], options: TraceOptions) -> dict[str, str]:
    """The column of each role that has one."""
    flags = {
        role: getattr(options, f"{role}_column", None)
        for role in ("time", "size", "slots", "value", "total", *names.DESCRIPTIVE)
    }
    chosen = {role: _only(_named(name, role, table.columns), role, sample) for role, name in flags.items() if name}
    filled = Counter(column for row in sample for column, cell in row.items() if cell not in ABSENT)
    for role in [role for role in flags if role not in chosen]:
        free = [column for column in table.columns if column not in chosen.values() or role == "total"]
        known = (
            [each for each in table.meaning.roles.get(role, "").split() if each in free] if table.meaning else []
        )
        known = [each for each in known if filled[each] > filled.most_common(1)[0][1] / 2] if filled else known
        candidates = known[:1] or ([] if role == "total" else _guess(role, free, table, sample))
        if (
            role == "size"
            and candidates
            and (names.counted_in(candidates[0]) or is_bytes(candidates[0], table, sample))
            and _guess("end", free, table, sample)
        ):
            continue  # A start and an end say more than bytes do.
        if candidates and not (role == "size" and "end" in chosen):
            chosen[role] = candidates[0] if role in names.DESCRIPTIVE else _only(candidates, role, sample)
    if "size" in chosen:
        chosen.pop("end", None)
    elif (
        "end" in chosen
        and not options.time_column
        and (
            starts := [
                c for c in table.columns if names.plain(c).startswith("start") or names.says_moment(c, "start")
            ]
        )
    ):
        chosen["time"] = starts[0]
    return chosen


def check_has_size(table: Table, columns: Mapping[str, str], options: TraceOptions) -> None:
    if table.doubt and not options.size_column:
        raise UsageError(table.doubt)
    if "size" not in columns and not columns.keys() >= {"time", "end"}:
        raise UsageError(
            f"no usual name for a size is among {_listed(table.columns)}: "
            "name it with --size-column, or a column of end times with --end-column"
        )
