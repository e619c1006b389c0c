"""The M/G/1 queue. Each function gives the mean response time of each size; equal ranks go in order of arrival.

`ahead` is the load of the jobs that rank strictly before a job, and `upto` adds those that tie with it.
"""

import numpy as np

from sizewise.loadgen.theory.atoms import Array, Atoms


def fcfs_wait(sizes: Atoms, rate: float) -> float:
    """Pollaczek and Khinchine."""
    return rate * sizes.expect(sizes.x**2) / (2 * (1 - rate * sizes.expect(sizes.x)))


def fcfs(sizes: Atoms, rate: float) -> Array:
    return fcfs_wait(sizes, rate) + sizes.x


def priority(sizes: Atoms, rate: float, ranks: Array) -> Array:
    """Preemptive classes, as in Priority-c."""
    ahead, upto = loads(sizes, rate, ranks)
    _, second = sizes.partial(2, ranks)
    return rate * second / (2 * (1 - ahead) * (1 - upto)) + sizes.x / (1 - ahead)


def psjf(sizes: Atoms, rate: float) -> Array:
    return priority(sizes, rate, sizes.x)


def sjf(sizes: Atoms, rate: float) -> Array:
    ahead, upto = loads(sizes, rate)
    return rate * sizes.expect(sizes.x**2) / (2 * (1 - ahead) * (1 - upto)) + sizes.x


def srpt(sizes: Atoms, rate: float) -> Array:
    """Schrage and Miller. A larger job is in the way only for the last x of its service."""
    ahead, upto = loads(sizes, rate)
    _, second = sizes.partial(2)
    larger = np.append(np.cumsum(sizes.p[:0:-1])[::-1], 0.0)
    wait: Array = rate * (second + sizes.x**2 * larger) / (2 * (1 - ahead) * (1 - upto))
    return wait + srpt_residence(sizes, rate)


def srpt_residence(sizes: Atoms, rate: float) -> Array:
    """From first service to the end: ∫₀ˣ dt / (1 − ρ(t))."""
    ahead, _ = loads(sizes, rate)
    return np.cumsum(np.diff(sizes.x, prepend=0.0) / (1 - ahead))


def loads(sizes: Atoms, rate: float, ranks: Array | None = None) -> tuple[Array, Array]:
    ahead, upto = sizes.partial(1, ranks)
    return rate * ahead, rate * upto
