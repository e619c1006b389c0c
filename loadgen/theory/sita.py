"""SITA-E (Harchol-Balter, Crovella and Murta, section 5): each worker is a queue for its own interval of sizes."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from sizewise.loadgen.theory.atoms import Array, Atoms, atoms_of
from sizewise.loadgen.theory.model import Prediction, Queue
from sizewise.loadgen.theory.worker import predict_worker
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.workload import JobClass, Workload
from sizewise.model.distributions import Discrete
from sizewise.worker.schedulers import Scheduler

_MOST_WORKERS = 1000


def sita(scheduler: Scheduler, cluster: Cluster, workload: Workload, cutoffs: Sequence[float]) -> Prediction | None:
    """With no `cutoffs`, those that equalise the load. None if there are too many queues to solve."""
    if cluster.workers > _MOST_WORKERS:
        return None
    sizes = atoms_of(workload.sizes)
    parts, shares, served, largest = [], [], [], []
    for speed, p in zip(cluster.speeds, _split(sizes, cluster.speeds, cutoffs), strict=True):
        if not (x := sizes.x[p > 0]).size:
            continue
        own = JobClass(1.0, 1, Discrete(x.tolist(), p[p > 0].tolist()))
        queue = Queue((own,), workload.rate * float(p.sum()), speed, cluster.slots)
        if queue.load >= 1:
            return Prediction("SITA", "unstable", None)
        if not (part := predict_worker(scheduler, queue)):
            return None
        parts.append(part)
        shares.append(p.sum())
        served.append(p[sizes.x > 0].sum())
        largest.append(float(x[-1]))

    return Prediction(
        f"SITA over {parts[0].formula}",
        parts[0].kind,
        _average([part.mean for part in parts], shares),
        _average([part.mean_service for part in parts], shares),
        _average([part.mean_slowdown for part in parts], served),
        {} if cutoffs else {f"cutoff_{i}": x for i, x in enumerate(largest[:-1], 1)},
    )


def _split(sizes: Atoms, speeds: Sequence[float], cutoffs: Sequence[float]) -> Iterator[Array]:
    """For each worker, the chance that a job has each size and goes there.

    As in the policy, each size covers a stretch of the line from 0 to 1, and so does each worker.
    """
    if cutoffs:
        start = np.searchsorted(cutoffs, sizes.x) / (len(cutoffs) + 1)
        end, edges = start + 1 / (len(cutoffs) + 1), np.arange(1, len(speeds)) / len(speeds)
    else:
        start, end = (load / sizes.expect(sizes.x) for load in sizes.partial(1))
        edges = np.cumsum(speeds)[:-1] / sum(speeds)
    width = np.maximum(end - start, 1e-300)
    before = (np.clip((edge - start) / width, 0, 1).round(12) for edge in edges)
    for low, high in itertools.pairwise(itertools.chain([0.0], before, [1.0])):
        yield sizes.p * (high - low)


def _average(figures: Sequence[float | None], weights: Sequence[float]) -> float | None:
    terms = [(figure, weight) for figure, weight in zip(figures, weights, strict=True) if weight]
    known = [figure * weight for figure, weight in terms if figure is not None]
    return float(sum(known) / sum(weights)) if len(known) == len(terms) else None
