"""Which formula fits one worker that gets Poisson arrivals."""

from collections.abc import Callable

import numpy as np

from sizewise.loadgen.theory import filling, mg1, mgk, nudge, reset
from sizewise.loadgen.theory.atoms import Array, Atoms
from sizewise.loadgen.theory.model import Prediction, Queue, is_exponential
from sizewise.model.job import Job
from sizewise.worker.schedulers import Scheduler
from sizewise.worker.schedulers.filling import DivisorFilling, ServerFilling
from sizewise.worker.schedulers.nudge import Nudge
from sizewise.worker.schedulers.packing import ThresholdFCFS
from sizewise.worker.schedulers.ranks import FCFS, PSJF, SJF, SRPT, PriorityC
from sizewise.worker.schedulers.sharing import ProcessorSharing

_BY_SIZE: dict[type, Callable[[Atoms, float], Array]] = {
    FCFS: mg1.fcfs,
    SRPT: mg1.srpt,
    PSJF: mg1.psjf,
    SJF: mg1.sjf,
}


def predict_worker(scheduler: Scheduler, queue: Queue) -> Prediction | None:
    """Types are compared exactly, since a subclass is another scheduler."""
    kind = type(scheduler)
    if isinstance(scheduler, ServerFilling | DivisorFilling) and _fills(scheduler, queue):
        formula = {"fcfs": filling.in_arrival_order, "srpt": filling.by_remaining_area}.get(scheduler.order)
        return formula(queue) if formula else None
    if kind is ThresholdFCFS:
        return filling.in_arrival_order(queue)
    if any(each.slots > 1 for each in queue.classes):
        solvable = kind is FCFS and all(is_exponential(each.sizes) for each in queue.classes)
        return reset.fcfs(queue) if solvable else None
    if kind is ProcessorSharing:
        return mgk.ps(queue)
    if queue.slots > 1:
        return mgk.fcfs(queue) if kind is FCFS else mgk.srpt(queue) if kind is SRPT else None
    return _one_slot(scheduler, queue)


def _one_slot(scheduler: Scheduler, queue: Queue) -> Prediction | None:
    if type(scheduler) is Nudge:
        return nudge.nudge(queue, *scheduler.bounds) if scheduler.k == 1 else None
    if type(scheduler) is PriorityC:
        ranks = np.array([scheduler.rank(Job(0, size)) for size in queue.sizes.x.tolist()])
        return queue.averaged("M/G/1 Priority-c", "exact", mg1.priority(queue.service, queue.rate, ranks))
    if formula := _BY_SIZE.get(type(scheduler)):
        return queue.averaged(f"M/G/1 {type(scheduler).__name__}", "exact", formula(queue.service, queue.rate))
    return None


def _fills(scheduler: Scheduler, queue: Queue) -> bool:
    """Whether its theorem promises that no slot is idle."""
    divisible = all(queue.slots % each.slots == 0 for each in queue.classes)
    power_of_two = queue.slots.bit_count() == 1
    return divisible and (type(scheduler) is DivisorFilling or (type(scheduler) is ServerFilling and power_of_two))
