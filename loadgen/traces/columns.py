"""Choosing the column for each role: by flag, else by the format, else by its name."""

from collections.abc import Sequence

from loadgen.traces import names
from loadgen.traces.options import TraceOptions
from loadgen.traces.table import Table
from sizewise.errors import UsageError, quoted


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


def choose_columns(table: Table, options: TraceOptions) -> dict[str, str]:
    """The column of each role that has one. Only the size must."""
    flags = {
        "size": options.size_column,
        "time": options.time_column,
        "slots": options.slots_column,
        "value": options.value_column,
    }
    chosen = {role: _only(_named(name, role, table.columns), role) for role, name in flags.items() if name}
    for role in flags:
        free = [column for column in table.columns if column not in chosen.values()]
        candidates = [table.roles[role]] if table.roles.get(role) in free else _usual(role, free)
        if role not in chosen and candidates:
            chosen[role] = _only(candidates, role)
        if "size" not in chosen:
            raise UsageError(f"no usual name for a size is among {_listed(free)}: name it with --size-column")
    return chosen
