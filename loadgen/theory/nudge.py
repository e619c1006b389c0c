"""Nudge on one slot (Grosof's thesis, 7.5). Small jobs are below x1, and large ones from x2 to below x3."""

import math

import numpy as np
from scipy.optimize import bisect

from sizewise.loadgen.theory import mg1
from sizewise.loadgen.theory.atoms import atoms_of
from sizewise.loadgen.theory.model import Prediction, Queue
from sizewise.model.distributions import Distribution, Erlang, Lognormal, Mixture, Weibull


def nudge(queue: Queue, x1: float, x2: float, x3: float) -> Prediction:
    """The mean is the slope at 0 of the transform in Theorem 7.5.4."""
    service, rate, size = queue.service, queue.rate, queue.sizes.x
    small, large = service.p * (size < x1), service.p * ((x2 <= size) & (size < x3))
    # A swap saves the small job the large one's service, and costs the large job the small one's.
    saved = small.sum() * (large @ service.x) - large.sum() * (small @ service.x)
    still_waiting = 1 - (1 - queue.load) / service.expect(np.exp(-rate * service.x))
    mean = mg1.fcfs_wait(service, rate) + queue.mean_service - still_waiting * float(saved)
    gain = tail_gain(queue, x1, x2, x3)
    details = {} if gain is None else {"tail_gain": gain}
    return Prediction("M/G/1 Nudge", "exact", mean, queue.mean_service, details=details)


def tail_gain(queue: Queue, x1: float, x2: float, x3: float) -> float | None:
    """The limit of 1 − P(T > t) / P(T_FCFS > t) as t grows (Theorem 7.5.3). Heavy tails have none."""
    sizes, rate = Mixture((each.share, each.sizes) for each in queue.classes), queue.rate / queue.speed
    if not (theta := _decay_rate(sizes, rate)):
        return None
    x, p = queue.sizes.x, queue.sizes.p

    def below(cutoff: float) -> tuple[float, float]:
        """P(S < cutoff) and E[e^(θS); S < cutoff]."""
        if cutoff == math.inf:
            return 1.0, 1 + theta / rate
        return float(p[x < cutoff].sum()), float(p[x < cutoff] @ np.exp(theta * x[x < cutoff]))

    p_small, small = below(x1)
    p_large, large = np.subtract(below(x3), below(x2)).tolist()
    q = rate / (rate + theta)
    return float(q * (p_small * large - q * p_large * small - (1 - q) * large * small))


def _decay_rate(sizes: Distribution, rate: float) -> float | None:
    """The θ > 0 that solves θ = λ(E[e^(θS)] − 1)."""
    high = 2 * (1 / rate - sizes.mean) / sizes.moment(2)  # The root, were e^y only 1 + y + y²/2.

    def excess(log_theta: float) -> float:
        return min(rate * _growth(sizes, math.exp(log_theta)) / math.exp(log_theta) - 1, 1.0)

    low = math.log(high) - 50
    return math.exp(bisect(excess, low, math.log(2 * high))) if excess(low) < 0 else None


def _growth(sizes: Distribution, theta: float) -> float:
    """E[e^(θS)] − 1. Bins would cut off the very tail that decides it, so they serve for short tails only."""
    with np.errstate(over="ignore"):
        match sizes:
            case Mixture(parts=parts):
                return sum(share * _growth(part, theta) for share, part in parts if share)
            case Erlang(k=k, scale=scale) | Weibull(shape=1 as k, scale=scale):
                return float(np.expm1(-k * math.log1p(-theta * scale))) if theta * scale < 1 else math.inf
            case Weibull(shape=shape) if shape < 1:
                return math.inf
            case Lognormal():
                return math.inf
        atoms = atoms_of(sizes)
        return atoms.expect(np.expm1(theta * atoms.x))
