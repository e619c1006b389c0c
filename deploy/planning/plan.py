"""From a cluster file and the flags that override it to a layout."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from decimal import ROUND_DOWN, Context
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from sizewise.config.address import Address
from sizewise.config.clusterfile import ClusterFile, Copies, Group, Layout, anchored, key_of, read_cluster_file
from sizewise.config.setting_types import Count, HostPort, Port, listed, parse_positive, parsed_by
from sizewise.config.settings import OWN_CODE, RESEARCH, Application, DispatcherSettings, WorkerSettings
from sizewise.deploy.launching.member import FREE_PORT
from sizewise.deploy.planning.validation import check_groups, check_ports
from sizewise.errors import UsageError
from sizewise.http.classifier import RequestKey

DEFAULT_WORKERS = 4

_SLOTS_EACH = 16
"""What one worker's event loop keeps busy. Each further worker holds another copy of the application."""
_TASKS = ("task", *OWN_CODE)
_APPLICATION = [each.name for each in fields(Application)]
_FOR_WORKERS_TOO = (
    *("default_size", "max_size", "max_jobs", "max_queued_bytes", "max_body", "max_header_size"),
    *("spool_dir", "max_spooled_bytes", "fair_share"),
    *("log_level", "grace", "secret_file", "expect_sizes", "expect_load", "timeout", "trust_proxy"),
)

Speeds = Annotated[tuple[float, ...], parsed_by(listed(parse_positive), "X")]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Shape(Application):
    port: Port | None = None
    """The port to listen on; 8080 by default, and 0 takes a free one. Further dispatchers use the next ports."""
    dispatchers: Copies | None = None
    """How many dispatchers to start; 1 by default."""
    workers: Copies | None = None
    """How many Sizewise workers to start; unlike gunicorn's, each runs many processes. The default is one for every
    16 cores with an application, and otherwise 4."""
    scheduler: Annotated[str | None, RESEARCH, Parameter(metavar="SPEC")] = None
    """How a worker chooses which jobs run and which wait; srpt by default."""
    speed: Annotated[Speeds | None, RESEARCH] = None
    """The work that one slot does in a second. A list such as 2,1,1 gives the workers those speeds in turn. The
    default is 1, except that the built-in cpu task is slowed to fit this machine."""
    slots: Count | None = None
    """How many requests a worker runs at once. With an application, the default is the number of cores divided by
    the number of workers. With a built-in task it is 1."""
    task: Annotated[Literal["cpu", "timer"] | None, RESEARCH] = None
    """The built-in task for experiments: cpu (the default) uses the CPU, and timer only holds a slot."""

    def named(self, *names: str) -> dict[str, Any]:
        return {name: value for name in names if (value := getattr(self, name)) is not None}


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Flags(DispatcherSettings):
    """A dispatcher's flags, as `up` takes them."""

    admin: HostPort | None = None
    """Open an admin port here, with a status page and /metrics. Further dispatchers use the next ports."""
    queue_scheduler: Annotated[str | None, Parameter(show=False)] = None
    log_level: Literal["debug", "info", "warning", "error"] = "warning"
    """The lowest level of message to write to standard error."""


@dataclass(frozen=True)
class Deployment:
    layout: Layout
    fitted: float | None
    """The speed that was picked for cpu workers, if they had to be slowed."""
    standalone: bool = False
    """Whether each worker shares a process with a copy of the one dispatcher, and all share its port."""


def make_plan(
    path: Path | None, shape: Shape, flags: Mapping[str, Any], *, monitored: bool, cores: int
) -> Deployment:
    """`flags` are a dispatcher's. To be `monitored`, every process needs an admin port."""
    file = read_cluster_file(path) if path else ClusterFile()
    for text in flags.get("worker", ()):
        if text.isdecimal() and len(text) < 4:  # No worker's port is that low.
            raise UsageError(f"--worker takes HOST:PORT; did you mean --workers {text}?")
    if flags.get("worker") or flags.get("backend"):
        file, flags = replace(file, workers=()), {"worker": (), "backend": (), **flags}
    if shape.scheduler and (flags.get("backend") or file.dispatchers.given.get("backend")):
        flags, shape = {**flags, "queue_scheduler": shape.scheduler}, replace(shape, scheduler=None)
    dispatchers = file.dispatchers.overridden(flags, shape.dispatchers)
    front = DispatcherSettings(**dispatchers.given)
    listen = front.listen if shape.port is None else Address(front.listen.host, shape.port)
    dispatchers = replace(dispatchers, given={**dispatchers.given, "listen": listen})
    served = (front.worker or front.backend) and not shape.workers
    groups = _overridden(
        file.workers or ([] if served else [Group(count=_default_count(shape, cores))]), shape, flags
    )
    groups = [_inheriting(group, front) for group in _with_slots(groups, cores)]
    folder = path.absolute().parent if path and not shape.named(*_TASKS) else None
    check_groups(dispatchers, groups, folder)

    defaults = {"log_level": Flags.log_level, **({"admin": FREE_PORT} if monitored else {})}
    members = [{**defaults, **member} for group in groups for member in group.members()]
    workers = _dealt(shape.speed, members)
    if fitted := _fitting_speed(workers, cores):
        workers = [WorkerSettings(**{"speed": fitted, **w.given}) if burns_cpu(w) else w for w in workers]
    fronts = [DispatcherSettings(**{**defaults, **member}) for member in dispatchers.members()]
    layout = Layout(tuple(fronts), tuple(workers), folder)
    check_ports(layout, f"{path}: " if path else "")
    separate = path or monitored or front.worker or (shape.workers or 1) > 1 or (shape.dispatchers or 1) > 1
    return Deployment(layout, fitted, standalone=bool(shape.code and not separate))


def burns_cpu(worker: WorkerSettings) -> bool:
    return worker.task != "timer" and not worker.code


def _inheriting(group: Group, front: DispatcherSettings) -> Group:
    inherited: dict[str, Any] = {} if front.fair_share is None else {"fair_share": front.fair_share}
    if RequestKey.parse(front.affinity or "") and (group.given.get("asgi") or group.given.get("serve")):
        inherited["affinity"] = front.affinity
    return replace(group, given={**inherited, **group.given})


def _default_count(shape: Shape, cores: int) -> int:
    if not shape.code:
        return DEFAULT_WORKERS
    return 1 if shape.slots else math.ceil(cores / _SLOTS_EACH)


def _with_slots(groups: Sequence[Group], cores: int) -> list[Group]:
    """Workers that run the user's code, and were given no slots, share the cores that are left."""
    own = [group for group in groups if WorkerSettings(**group.given).code]
    left = cores - sum(group.count * group.given.get("slots", 0) for group in own)
    sharing = sum(group.count for group in own if "slots" not in group.given)
    slots = max(math.ceil(left / (sharing or 1)), 1)

    def fitted(group: Group) -> Group:
        return replace(group, given={"slots": min(slots, group.given.get("processes", slots)), **group.given})

    return [fitted(group) if group in own else group for group in groups]


def _overridden(groups: Sequence[Group], shape: Shape, flags: Mapping[str, Any]) -> list[Group]:
    named = shape.named("scheduler", "slots", "task", *_APPLICATION)
    if not groups and (unused := [*named, *shape.named("speed")]):
        raise UsageError(f"--{key_of(unused[0])} is for local workers, and --worker or --backend takes their place")
    if shape.workers and len(groups) > 1:
        raise UsageError(
            f"--workers cannot say which of the file's {len(groups)} groups to change; set count there"
        )
    other_tasks = dict.fromkeys(_TASKS) if shape.named(*_TASKS) else {}
    shared = anchored({name: flags[name] for name in _FOR_WORKERS_TOO if name in flags}, Path())
    return [group.overridden({**other_tasks, **shared, **named}, shape.workers) for group in groups]


def _dealt(speeds: Sequence[float] | None, members: Sequence[Mapping[str, Any]]) -> list[WorkerSettings]:
    if not speeds:
        return [WorkerSettings(**given) for given in members]
    if len(speeds) > len(members):
        raise UsageError(f"--speed lists {len(speeds)} speeds for {len(members)} workers")
    return [WorkerSettings(**{**given, "speed": speed}) for given, speed in zip(members, itertools.cycle(speeds))]


def _fitting_speed(workers: Sequence[WorkerSettings], cores: int) -> float | None:
    """Return a speed for `cpu` workers that leaves one core free, or half of the only one."""
    burning = list(filter(burns_cpu, workers))
    slots = sum(worker.slots for worker in burning if "speed" not in worker.given)
    room = max(cores - 1, cores / 2)
    left = room - sum(worker.speed * worker.slots for worker in burning if "speed" in worker.given)
    if not slots or left >= slots:
        return None
    speed = min((left if left > 0 else room) / slots, 1.0)
    return float(Context(prec=2, rounding=ROUND_DOWN).create_decimal(repr(speed)))
