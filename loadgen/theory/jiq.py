"""Join-Idle-Queue (Lu et al., 2011), in the limit of many workers and dispatchers with r workers to each."""

from dataclasses import replace

from scipy.optimize import brentq

from sizewise.loadgen.theory.model import Prediction, Queue
from sizewise.loadgen.theory.worker import predict_worker
from sizewise.worker.schedulers import Scheduler


def empty_iqueues(load: float, r: float, d: int) -> float:
    """Their share, 1 − ρ, when an idle worker joins the shortest of d (Theorem 1)."""
    length = r * (1 - load)
    if d == 1:
        return 1 / (1 + length)

    def mean_length(occupied: float) -> float:
        return sum(occupied ** ((d**i - 1) / (d - 1)) for i in range(1, 64))

    return 0.0 if mean_length(1.0) <= length else 1 - brentq(lambda rho: mean_length(rho) - length, 0, 1)


def jiq(scheduler: Scheduler, worker: Queue, r: float, d: int) -> Prediction | None:
    """A busy worker gets only the jobs that met an empty I-queue, so it acts as an M/G/1 of those (Theorem 2)."""
    empty = empty_iqueues(worker.load, r, d)
    if not (alone := predict_worker(scheduler, replace(worker, rate=worker.rate * max(empty, 1e-12)))):
        return None
    return replace(alone, formula=f"JIQ over {alone.formula}", kind="limit", details={"empty_iqueues": empty})
