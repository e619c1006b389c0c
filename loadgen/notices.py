"""What is said on standard error while a run goes on: warnings and, on a terminal, a progress bar."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

_withheld: ContextVar[list[str] | None] = ContextVar("withheld", default=None)


@contextmanager
def withheld(verbose: bool) -> Iterator[list[str]]:
    """Unless `verbose`, nothing is said, and the warnings are added to the list that this gives."""
    warnings: list[str] = []
    token = _withheld.set(None if verbose else warnings)
    try:
        yield warnings
    finally:
        _withheld.reset(token)


def warn(message: str) -> None:
    if (warnings := _withheld.get()) is None:
        print(f"warning: {message}", file=sys.stderr)
    else:
        warnings.append(message)


class Tick(Protocol):
    def __call__(self, total: float | None = None) -> None:
        """A step is done. Give the `total` if it has changed."""


@contextmanager
def progress(description: str, total: float, shown: bool = True, in_logs: bool = False) -> Iterator[Tick]:
    """`in_logs` writes a line now and then where there is no terminal for a bar."""
    console = Console(stderr=True)
    if not shown or _withheld.get() is not None or not (console.is_terminal or in_logs):
        yield lambda total=None: None
        return
    if not console.is_terminal:
        yield _in_lines(description, total)
        return
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
    )
    # Drawn from the caller's thread, and seldom, so that it does not disturb a load generator's pacing.
    with Progress(
        *columns,
        console=console,
        transient=True,
        speed_estimate_period=3600,
        auto_refresh=False,
        redirect_stdout=False,
    ) as bar:
        task, done, drawn = bar.add_task(description, total=total), 0, 0.0

        def tick(total: float | None = None) -> None:
            nonlocal done, drawn
            done += 1
            if time.monotonic() - drawn > 0.25:
                drawn = time.monotonic()
                bar.update(task, total=total, completed=done, refresh=True)

        yield tick


def _in_lines(description: str, planned: float) -> Tick:
    began, done, next_line = time.monotonic(), 0, 0.0
    print(f"{description}: {planned:,.0f} to run", file=sys.stderr)

    def tick(total: float | None = None) -> None:
        nonlocal done, next_line
        done, elapsed, total = done + 1, time.monotonic() - began, total or planned
        if elapsed > next_line:
            next_line, left = elapsed + 10, elapsed / done * (total - done)
            print(f"{description}: {done:,} of {total:,.0f} done, about {left:,.0f} s left", file=sys.stderr)

    return tick
