"""Results as a table for the terminal."""

from collections.abc import Callable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from sizewise.config.units import format_time
from sizewise.loadgen.results import Run

WORDS = (
    "setup",
    "method",
    "preempts",
    "route",
    "tenant",
    "today",
    "panel",
    "case",
    "figure",
    "shows",
    "quantity",
    "given by",
    "verdict",
)
"""The columns that are not figures."""
_COLUMNS: list[tuple[str, str, Callable[[Any], str]]] = [
    ("load", "load", "{:.3g}".format),
    ("arrived", "arrived_load", "{:.2f}".format),
    ("jobs", "jobs", "{:,}".format),
    ("errors", "errors", "{:,}".format),
    ("mean", "mean", format_time),
    ("±95%", "ci95", format_time),
    ("simulated", "simulated_mean", format_time),
    ("p50", "p50", format_time),
    ("p99", "p99", format_time),
    ("slowdown", "mean_slowdown", "{:,.2f}".format),
    ("value × time", "mean_value_weighted", format_time),
    ("messages", "messages", "{:,.2f}".format),
    ("method", "method", str),
]


def columns_for(runs: Sequence[Run]) -> list[tuple[str, list[str]]]:
    """The heading and the cells of each column that has something to say."""
    dull = {
        "load": len({run.load for run in runs}) == 1,
        "arrived_load": _arrived(runs) is not None,
        "errors": all(run.method != "live" and not run.errors for run in runs),
        "messages": not all(run.messages is not None for run in runs) or not any(run.messages for run in runs),
        "mean_value_weighted": all(run.mean_value_weighted in (None, run.mean) for run in runs),
        "method": all(run.method in ("live", "simulated") for run in runs),
    }
    columns = [("setup", [run.setup for run in runs])]
    for heading, name, show in _COLUMNS:
        figures = [getattr(run, name) for run in runs]
        if not dull.get(name) and any(figure is not None for figure in figures):
            columns.append((heading, ["–" if figure is None else show(figure) for figure in figures]))
    return columns


def route_columns(runs: Sequence[Run]) -> list[tuple[str, list[str]]]:
    """A row for each route and run, with a route's rows together."""
    order = list(dict.fromkeys(each.route for run in runs for each in run.routes))
    rows = sorted(((each, run) for run in runs for each in run.routes), key=lambda row: order.index(row[0].route))
    times = {"mean": "mean", "p99": "p99", "first byte": "first_byte_mean", "its p99": "first_byte_p99"}
    columns = [
        ("route", [printable(each.route) for each, _ in rows]),
        ("setup", [run.setup for _, run in rows]),
        *((name, [f"{getattr(each, name):,}" for each, _ in rows]) for name in ("requests", "errors")),
        *(
            (heading, ["–" if (time := getattr(each, name)) is None else format_time(time) for each, _ in rows])
            for heading, name in times.items()
        ),
    ]
    return columns if rows else []


def tenant_columns(runs: Sequence[Run]) -> list[tuple[str, list[str]]]:
    rows = [(each, run) for run in runs for each in run.tenants]
    columns = [
        ("setup", [run.setup for _, run in rows]),
        ("tenant", [each.tenant for each, _ in rows]),
        *((name, [f"{getattr(each, name):,}" for each, _ in rows]) for name in ("requests", "errors")),
        ("work", [f"{each.work_share:.1%}" for each, _ in rows]),
        *(
            (name, ["–" if (time := getattr(each, name)) is None else format_time(time) for each, _ in rows])
            for name in ("mean", "p99")
        ),
    ]
    return columns if rows else []


def printable(text: str) -> str:
    """A path from a log, made short and harmless for a terminal."""
    return repr(text if len(text) <= 48 else text[:47] + "…")[1:-1]


def print_columns(columns: list[tuple[str, list[str]]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for heading, _ in columns:
        table.add_column(heading, justify="left" if heading in WORDS else "right")
    for row in zip(*(cells for _, cells in columns), strict=True):
        table.add_row(*map(Text, row))
    # Wide enough that no figure is ever cut short, whatever the terminal.
    Console(width=1000).print(table)


def print_table(runs: Sequence[Run]) -> None:
    print_columns(columns_for(runs))
    for columns in filter(None, (route_columns(runs), tenant_columns(runs))):
        print()
        print_columns(columns)
    if facts := footer(runs):
        print("\n" + facts)


def _arrived(runs: Sequence[Run]) -> str | None:
    """The load that arrived, if that is the same in all the runs."""
    shown = {f"{run.arrived_load:.2f}" for run in runs if run.arrived_load is not None}
    return shown.pop() if len(shown) == 1 else None


def footer(runs: Sequence[Run]) -> str:
    facts = []
    if len(loads := {run.load for run in runs}) == 1 and (load := loads.pop()):
        differs = (arrived := _arrived(runs)) is not None and arrived != f"{load:.2f}"
        facts.append(f"load {arrived} arrived ({load:.3g} was asked for)" if differs else f"load {load:.3g}")
    if service := next((run.mean_service for run in runs if run.mean_service), None):
        facts.append(f"mean service time {format_time(service)}")
    if tasks := sorted({run.task for run in runs if run.task}):
        facts.append(f"{' and '.join(tasks)} task")
    if lags := [run.lag_p99 for run in runs if run.lag_p99 is not None]:
        facts.append(f"generator's p99 lag {format_time(max(lags))}")
    return "; ".join(facts).capitalize() + "." if facts else ""
