"""RESET (Grosof's thesis, 6.5): FCFS for jobs that need several slots and have exponential durations.

Both the stability limit λ* and the mean come from the saturated system, in which jobs never run out. Its state is
the number of each class in service, and the class of the next job if that has been drawn.
"""

import numpy as np
from scipy.sparse import coo_array, eye_array, hstack
from scipy.sparse.linalg import spsolve

from sizewise.loadgen.theory.model import Prediction, Queue

_State = tuple[tuple[int, ...], int | None]
_MOST_STATES = 20_000


def fcfs(queue: Queue) -> Prediction | None:
    """Theorem 6.5.2, without its bounded term. None if the saturated system is too large to solve."""
    if not (solved := _saturated(queue)):
        return None
    limit, delta = solved
    details = {"stable_below_load": queue.load * limit / queue.rate, "relative_completions": delta}
    if queue.rate >= limit * (1 - 1e-9):
        return Prediction("RESET", "unstable", None, queue.mean_service, details=details)
    mean = (1 + delta) / (limit - queue.rate)
    return Prediction("RESET heavy traffic", "limit", mean, queue.mean_service, details=details)


def _saturated(queue: Queue) -> tuple[float, float] | None:
    """λ*, and Δ: how many more completions follow a departure than follow a random moment."""
    states: list[_State] = [((0,) * len(queue.classes), None)]
    index = {states[0]: 0}
    steps, holding = [], []
    for i, state in enumerate(states):  # The list grows as states are found.
        time, moves = _moves(queue, state)
        holding.append(time)
        for chance, after in moves:
            if after not in index:
                index[after] = len(states)
                states.append(after)
            steps.append((chance, i, index[after]))
        if len(states) > _MOST_STATES:
            return None

    n, times = len(states), np.array(holding)
    chances, rows, columns = map(np.array, zip(*steps, strict=True))
    step = coo_array((chances, (rows, columns)), shape=(n, n)).tocsc()
    completes = (times > 0).astype(float)
    # Δ = completes − λ*·times + step·Δ fixes Δ up to a constant. So take Δ[0] = 0, and put λ* in its place.
    system = hstack([coo_array(times[:, None]), (eye_array(n, format="csc") - step)[:, 1:]], format="csc")
    delta = spsolve(system, completes)
    limit, delta[0] = float(delta[0]), 0.0
    visits = spsolve(system.T, np.eye(1, n)[0])  # To each state, in a second.
    return limit, float((visits * completes) @ (step @ delta) / limit - (visits * times) @ delta)


def _moves(queue: Queue, state: _State) -> tuple[float, list[tuple[float, _State]]]:
    """The mean time spent in a state, and where it leads. Only a completion takes time."""
    running, head = state
    free = queue.slots - sum(n * each.slots for n, each in zip(running, queue.classes, strict=True))

    def changed(i: int, by: int) -> tuple[int, ...]:
        return (*running[:i], running[i] + by, *running[i + 1 :])

    if head is None and free:
        return 0.0, [(each.share, (running, i)) for i, each in enumerate(queue.classes)]
    if head is not None and queue.classes[head].slots <= free:
        return 0.0, [(1.0, (changed(head, 1), None))]
    rates = [n * queue.speed / each.sizes.mean for n, each in zip(running, queue.classes, strict=True)]
    return 1 / sum(rates), [(rate / sum(rates), (changed(i, -1), head)) for i, rate in enumerate(rates) if rate]
