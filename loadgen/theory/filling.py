"""Schedulers that leave no slot idle once enough jobs are present (Grosof's thesis, chapters 4 and 5).

Near load 1 they act as one pooled server does.
"""

import math

from sizewise.loadgen.theory import mg1
from sizewise.loadgen.theory.model import Prediction, Queue


def in_arrival_order(queue: Queue) -> Prediction:
    """By Theorem 4.6.2 the mean is the pooled FCFS wait plus a bounded term, for which we take the service time.

    `heavy_traffic_mean` is the leading term alone, E[S²] / (2E[S](1 − ρ)), as in Theorem 4.6.1.
    """
    wait = mg1.fcfs_wait(queue.pooled, queue.rate)
    details = {"heavy_traffic_mean": wait / queue.load}
    return Prediction("WCFS heavy traffic", "limit", wait + queue.mean_service, queue.mean_service, details=details)


def by_remaining_area(queue: Queue) -> Prediction:
    """Theorem 5.5.1."""
    gap = ((math.e + 1) * (queue.slots - 1) * -math.log1p(-queue.load) + math.e) / queue.rate
    mean = queue.pooled.expect(mg1.srpt(queue.pooled, queue.rate)) + gap
    return Prediction("ServerFilling-SRPT", "upper bound", mean, queue.mean_service)
