"""Closed forms and bounds for the steady state under Poisson arrivals. This file says which one fits a setup."""

from sizewise.config.setting_types import Cutoffs, parser_for
from sizewise.config.spec import Spec
from sizewise.dispatcher.policies import Policy
from sizewise.dispatcher.policies.classic import LeastWorkLeft, RandomChoice
from sizewise.dispatcher.policies.guardrails import Guardrails
from sizewise.dispatcher.policies.holding import Holding, QueueFCFS, QueueSJF
from sizewise.dispatcher.policies.jiq import JoinIdleQueue
from sizewise.dispatcher.policies.sita import SitaE
from sizewise.errors import UsageError
from sizewise.loadgen.results import Run
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.theory import mg1
from sizewise.loadgen.theory.guardrails import guardrails
from sizewise.loadgen.theory.jiq import jiq
from sizewise.loadgen.theory.model import Prediction, Queue
from sizewise.loadgen.theory.sita import sita
from sizewise.loadgen.theory.worker import predict_worker
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.limits import check_workload
from sizewise.loadgen.workloads.workload import Workload
from sizewise.worker.schedulers import Scheduler
from sizewise.worker.schedulers.packing import ThresholdFCFS
from sizewise.worker.schedulers.ranks import FCFS, SJF, SRPT, PriorityC
from sizewise.worker.schedulers.sharing import ProcessorSharing

__all__ = ["predict"]


def predict(setup: Setup, cluster: Cluster, workload: Workload) -> Run:
    """Even with no formula, `details` holds `lower_bound`: SRPT on one server as fast as the whole cluster."""
    check_workload(workload)
    load = workload.load(cluster.capacity)
    if load > 1 - 1e-9:
        raise UsageError(f"predict takes a --load below 1, not {load:.3g}: queues would grow without end")
    if not load:
        raise UsageError("predict takes a mean size above 0")
    setup.check_serves(workload.widest)

    run = Run(setup=setup.name, load=load, rate=workload.rate, method="no formula")
    pooled = Queue(workload.classes, workload.rate, cluster.capacity).pooled
    run.details = {"lower_bound": pooled.expect(mg1.srpt(pooled, workload.rate))}
    if workload.trace:
        run.warnings.append("the formulas take the trace's sizes and rate, but assume Poisson arrivals")
    if found := _formula(setup, cluster, workload):
        run.method = f"{found.formula}, {found.kind}"
        run.mean, run.mean_service, run.mean_slowdown = found.mean, found.mean_service, found.mean_slowdown
        run.details |= found.details
        if limit := found.details.get("stable_below_load"):
            run.details["stable_below_rate"] = workload.rate * limit / load
    return run


def _formula(setup: Setup, cluster: Cluster, workload: Workload) -> Prediction | None:
    """Types are compared exactly, since a subclass is another policy."""
    traffic = workload.traffic(cluster.capacity)
    policy, scheduler = setup.make_policy(traffic), setup.make_scheduler(traffic)
    limited_sharing = "limit" in Spec.parse(setup.scheduler).parameters
    if limited_sharing or (workload.size_noise and _reads_sizes(policy, scheduler, cluster)):
        return None
    # Split in proportion to capacity, unequal workers have the mean of one worker of their mean speed.
    n, slots = cluster.workers, cluster.slots
    worker = Queue(workload.classes, workload.rate / n, sum(cluster.speeds) / n, slots)
    if type(policy) is RandomChoice or (n == 1 and not isinstance(policy, Holding)):
        return predict_worker(scheduler, worker)
    if workload.widest > 1:
        return None

    alike, parameters = len(set(cluster.speeds)) == 1, Spec.parse(setup.policy).parameters
    central = Queue(workload.classes, workload.rate, worker.speed, n * slots)
    if isinstance(policy, Holding):
        order = {QueueFCFS: FCFS(), QueueSJF: SJF()}.get(type(policy))
        return predict_worker(order, central) if order and alike and cluster.dispatchers == 1 else None
    if type(policy) is SitaE:
        cutoffs = parser_for(Cutoffs)(parameters["cutoffs"]) if "cutoffs" in parameters else ()
        return sita(scheduler, cluster, workload, cutoffs)
    if slots > 1:
        return None

    if type(policy) is LeastWorkLeft and type(scheduler) is FCFS and alike:
        return predict_worker(scheduler, central)  # Each job starts just when it would in one shared queue.
    if type(policy) is JoinIdleQueue and policy.wants.idle_threshold == 1 and alike:
        return jiq(scheduler, worker, n / cluster.dispatchers, min(policy.wants.idle_choices, cluster.dispatchers))
    if type(policy) is Guardrails and parameters.get("rank") != "value" and "cutoffs" not in parameters:
        same_ranks = type(scheduler) is PriorityC and scheduler.c == policy.c and not scheduler.cutoffs
        if same_ranks or type(scheduler) is SRPT:
            return guardrails(cluster, workload, policy.g, policy.c)
    return None


def _reads_sizes(policy: Policy, scheduler: Scheduler, cluster: Cluster) -> bool:
    """Whether wrong declared sizes can change the result. No formula allows for them."""
    if isinstance(policy, Holding):
        return type(policy) is not QueueFCFS
    blind_policy = cluster.workers == 1 or type(policy) in (RandomChoice, JoinIdleQueue)
    blind_scheduler = type(scheduler) in (FCFS, ProcessorSharing, ThresholdFCFS)
    return not (blind_policy and (blind_scheduler or getattr(scheduler, "order", None) == "fcfs"))
