"""Timings that can be compared on a machine whose pace drifts."""

from collections.abc import Callable, Mapping
from typing import TypeVar

K = TypeVar("K")


def best_of(runs: Mapping[K, Callable[[], float]], repeats: int) -> dict[K, float]:
    """The least that each run returns. They take turns, so that a change of pace falls on all of them."""
    rounds = [{name: run() for name, run in runs.items()} for _ in range(repeats)]
    return {name: min(each[name] for each in rounds) for name in runs}
