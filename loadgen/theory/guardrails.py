"""The upper bound on any guarded policy (Grosof, Scully and Harchol-Balter, 2019, Theorem 1).

It is proved for Priority-c workers, and SRPT workers do no worse. Only near load 1 is it tight.
"""

import numpy as np

from sizewise.loadgen.theory import mg1
from sizewise.loadgen.theory.atoms import atoms_of
from sizewise.loadgen.theory.model import Prediction
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.workload import Workload
from sizewise.model.job import size_rank


def guardrails(cluster: Cluster, workload: Workload, g: float, c: float) -> Prediction:
    sizes, k = atoms_of(workload.sizes), cluster.workers
    rate = workload.rate / cluster.capacity  # The paper's workers have a total speed of 1.
    g *= cluster.dispatchers  # Section 6.2.
    spread = max(cluster.speeds) / min(cluster.speeds)  # Section 6.4.

    r = np.array([size_rank(size, c) for size in sizes.x.tolist()], dtype=float)
    ahead, upto = mg1.loads(sizes, rate, r)
    _, second = sizes.partial(2, r)
    pooled_wait = rate * second / (2 * (1 - ahead) * (1 - upto))
    imbalance = ((4 * c + 2) * g * k * c ** (r + 1) / (c - 1) + k * sizes.x) / (1 - ahead)
    mean = sizes.expect(pooled_wait + spread * imbalance) / cluster.capacity
    service = workload.sizes.mean / cluster.speeds[0] if spread == 1 else None
    return Prediction("Guardrails Theorem 1", "upper bound", mean, service)
