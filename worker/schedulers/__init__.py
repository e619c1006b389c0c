"""Schedulers: which of a worker's jobs run."""

import contextlib
import itertools

from sizewise.config.settings import DEFAULT_SCHEDULER
from sizewise.config.spec import Spec, takes
from sizewise.errors import UsageError
from sizewise.model.job import TINY, Job
from sizewise.model.shares import TURN, share_floor
from sizewise.model.traffic_profile import Traffic
from sizewise.worker.schedulers.base import Scheduler
from sizewise.worker.schedulers.fair import Fair
from sizewise.worker.schedulers.max_wait import MaxWait
from sizewise.worker.schedulers.ranked import Ranked
from sizewise.worker.schedulers.ties import SharedTies

__all__ = ["SCHEDULERS", "Job", "Ranked", "Scheduler", "make_scheduler"]

SCHEDULERS = {
    "srpt": f"{__name__}.ranks:SRPT",
    "fcfs": f"{__name__}.ranks:FCFS",
    "ps": f"{__name__}.sharing:ProcessorSharing",
    "priority-c": f"{__name__}.ranks:PriorityC",
    "psjf": f"{__name__}.ranks:PSJF",
    "sjf": f"{__name__}.ranks:SJF",
    "rs": f"{__name__}.ranks:RS",
    "wsrpt": f"{__name__}.ranks:WeightedSRPT",
    "srpt-b": f"{__name__}.ranks:BoundedSRPT",
    "boost": f"{__name__}.ranks:Boost",
    "fb": f"{__name__}.sharing:ForegroundBackground",
    "gittins": f"{__name__}.gittins:Gittins",
    "sek": f"{__name__}.sek:SEK",
    "nudge": f"{__name__}.nudge:Nudge",
    "server-filling": f"{__name__}.filling:ServerFilling",
    "divisor-filling": f"{__name__}.filling:DivisorFilling",
    "first-fit-srpt": f"{__name__}.packing:FirstFitSRPT",
    "max-weight": f"{__name__}.packing:MaxWeight",
    "threshold-fcfs": f"{__name__}.packing:ThresholdFCFS",
}


def make_scheduler(text: str, traffic: Traffic | None = None, own: type | None = None) -> Scheduler:
    spec = Spec.parse(text)
    factory = spec.lookup("scheduler", SCHEDULERS, Scheduler, own)
    wrapping = ["max-wait"] if issubclass(factory, Ranked) else []
    bound, spec = spec.split(spec.name, wrapping)
    scheduler = spec.build(factory, also=wrapping, traffic=traffic or Traffic())
    if isinstance(scheduler, Ranked) and not factory.__module__.startswith(__name__):
        _check_ranks(scheduler)
    if isinstance(scheduler, Ranked) and scheduler.ties_share:
        if bound.parameters or not scheduler.preemptive:
            raise UsageError(f"{spec.name} has ties_share, so it must be preemptive and cannot take max-wait")
        scheduler = SharedTies(scheduler)
    if bound.parameters:
        scheduler = bound.build(MaxWait, inner=scheduler)
    scheduler.learns = takes(factory, "traffic")
    return scheduler


def _check_ranks(scheduler: Ranked) -> None:
    """NaN compares as neither more nor less, and would silently give the order of arrival."""
    unchecked, unchecked_change = scheduler.rank, scheduler.next_change

    def rank(job: Job) -> float:
        if (found := unchecked(job)) is None or found != found:
            raise UsageError(
                f"{type(scheduler).__name__}.rank gave {found} for a job of size {job.size:g}, not a number"
            )
        return found

    def next_change(job: Job) -> float:
        """An age that only rounding keeps from being the job's own is taken to lie just ahead."""
        if (age := unchecked_change(job)) is None or not age >= job.age * (1 - 1e-9):
            name = type(scheduler).__name__
            raise UsageError(
                f"{name}.next_change gave {age} for a job of age {job.age:g}; it must give a later age"
            )
        return max(float(age), job.age + 1e-4 * max(job.size, job.age, TINY)) if age <= job.age else float(age)

    vars(scheduler).update(rank=rank, next_change=next_change)


def doubt_about(scheduler: Scheduler) -> str | None:
    """A warning, if ranks grow between the times at which they are looked at. It uses the scheduler up."""
    ranked = scheduler.inner if isinstance(scheduler, MaxWait) else scheduler
    if not (isinstance(ranked, Ranked) and ranked.preemptive) or type(ranked).next_change is not Ranked.next_change:
        return None
    with contextlib.suppress(Exception):
        for size in () if type(ranked).__module__.startswith(__name__) else (10.0**n for n in range(-4, 5)):
            ranks = [ranked.rank(Job(0, size, age=size * step / 20)) for step in range(20)]
            if any(earlier < later for earlier, later in itertools.pairwise(ranks)):
                return (
                    f"the rank of {type(ranked).__name__} grows with a job's age, but is looked at only when a job "
                    "comes or goes: give it next_change(job), or ties_share = True"
                )
    return None


def floor_for(scheduler: str, fair_share: float | None, application: bool) -> float:
    return share_floor(fair_share, application and Spec.parse(scheduler).name == DEFAULT_SCHEDULER)


def with_shares(scheduler: Scheduler, floor: float, turn: float = TURN) -> Scheduler:
    if floor and not isinstance(scheduler, Ranked | MaxWait):
        raise UsageError("--fair-share needs a scheduler that ranks jobs, such as srpt or fcfs")
    return Fair(scheduler, floor, turn) if floor else scheduler
