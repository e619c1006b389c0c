"""What is said on standard error while a run goes on: warnings and, on a terminal, a progress bar."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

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


@contextmanager
def progress(description: str, total: float) -> Iterator[Callable[[], None]]:
    """Gives a function to call after each step."""
    console = Console(stderr=True)
    if not console.is_terminal or _withheld.get() is not None:
        yield lambda: None
        return
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
    )
    # Drawn from the caller's thread, and seldom, so that it does not disturb a load generator's pacing.
    with Progress(*columns, console=console, transient=True, auto_refresh=False, redirect_stdout=False) as bar:
        task, done, drawn = bar.add_task(description, total=total), 0, 0.0

        def tick() -> None:
            nonlocal done, drawn
            done += 1
            if time.monotonic() - drawn > 0.25:
                drawn = time.monotonic()
                bar.update(task, completed=done, refresh=True)

        yield tick
