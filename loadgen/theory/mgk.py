"""The M/G/k queue: k slots, and jobs that need one each."""

import math

from scipy.special import gammaln, pdtr, xlogy

from sizewise.loadgen.theory import mg1
from sizewise.loadgen.theory.model import Prediction, Queue, is_exponential


def erlang_c(k: int, load: float) -> float:
    """The chance that an arrival to an M/M/k queue must wait."""
    busy = k * load
    blocked = math.exp(xlogy(k, busy) - busy - gammaln(k + 1)) / float(pdtr(k, busy))
    return blocked / (1 - load * (1 - blocked))


def fcfs(queue: Queue) -> Prediction:
    """Lee and Longton: the wait in an M/M/k queue, times E[S²] / 2E[S]²."""
    pooled = queue.pooled
    excess = pooled.expect(pooled.x**2) / (2 * pooled.expect(pooled.x))
    response = erlang_c(queue.slots, queue.load) * excess / (1 - queue.load) + queue.service.x
    if len(queue.classes) == 1 and is_exponential(queue.classes[0].sizes):
        return queue.averaged("M/M/k FCFS", "exact", response)
    return queue.averaged("M/G/k FCFS (Lee–Longton)", "approximation", response)


def ps(queue: Queue) -> Prediction:
    """Every size has the same slowdown, whatever the distribution: that of the M/M/k queue's mean."""
    k, load = queue.slots, queue.load
    slowdown = 1 + erlang_c(k, load) / (k * (1 - load))
    return queue.averaged(f"M/G/{'k' if k > 1 else 1} PS", "exact", slowdown * queue.service.x)


def srpt(queue: Queue) -> Prediction:
    """Grosof's thesis, Theorem 2.6.2."""
    sizes, rate, k = queue.pooled, queue.rate, queue.slots
    _, upto = mg1.loads(sizes, rate)
    _, second = sizes.partial(2)
    wait = rate * second / (2 * (1 - upto) ** 2) + k * upto * sizes.x / (1 - upto)
    return queue.averaged("SRPT-k", "upper bound", wait + k * mg1.srpt_residence(sizes, rate))
