"""A progress bar on standard error, drawn only if that is a terminal."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn


@contextmanager
def progress(description: str, total: float) -> Iterator[Callable[[], None]]:
    """Gives a function to call after each step."""
    console = Console(stderr=True)
    if not console.is_terminal:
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
