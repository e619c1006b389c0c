"""Choosing the column for each role: by flag, else by the format, else by its name."""

from collections import Counter
from collections.abc import Mapping, Sequence

from loadgen.traces import names
from loadgen.traces.options import TraceOptions
from loadgen.traces.table import Row, Table
from sizewise.errors import UsageError, quoted

ABSENT = frozenset(("", "-", "-1", "null", "NULL", "None", "NA", "N/A", "n/a", "NaN", "nan", "Unknown"))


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


def _only(candidates: list[str], role: str) -> str:
    if len(candidates) > 1:
        raise UsageError(f"the {role} could be in any of {_listed(candidates)}: choose with --{role}-column")
    return candidates[0]


def choose_columns(table: Table, sample: Sequence[Row], options: TraceOptions) -> dict[str, str]:
    """The column of each role that has one."""
    flags = {
        role: getattr(options, f"{role}_column", None)
        for role in ("size", "time", "slots", "value", "total", *names.DESCRIPTIVE)
    }
    chosen = {role: _only(_named(name, role, table.columns), role) for role, name in flags.items() if name}
    filled = Counter(column for row in sample for column, cell in row.items() if cell not in ABSENT)
    for role in [role for role in flags if role not in chosen]:
        free = [column for column in table.columns if column not in chosen.values() or role == "total"]
        known = (
            [each for each in table.meaning.roles.get(role, "").split() if each in free] if table.meaning else []
        )
        known = [each for each in known if filled[each] > filled.most_common(1)[0][1] / 2] if filled else known
        candidates = known[:1] or ([] if role == "total" else _usual(role, free))
        if role == "size" and candidates and names.counted_in(candidates[0]) and _usual("end", free):
            continue  # A start and an end say more than bytes do.
        if candidates and not (role == "size" and "end" in chosen):
            chosen[role] = candidates[0] if role in names.DESCRIPTIVE else _only(candidates, role)
    if "size" in chosen:
        chosen.pop("end", None)
    elif (
        "end" in chosen
        and not options.time_column
        and (starts := [c for c in table.columns if names.plain(c).startswith("start")])
    ):
        chosen["time"] = starts[0]
    return chosen


def check_has_size(table: Table, columns: Mapping[str, str], options: TraceOptions) -> None:
    if table.doubt and not options.size_column:
        raise UsageError(table.doubt)
    if "size" not in columns and not columns.keys() >= {"time", "end"}:
        raise UsageError(f"no usual name for a size is among {_listed(table.columns)}: name it with --size-column")
