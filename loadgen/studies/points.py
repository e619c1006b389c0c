"""A point: one setup with one value for each parameter. A trial is a point with a seed."""

import contextlib
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

from sizewise.errors import UsageError
from sizewise.loadgen import fingerprint
from sizewise.loadgen.results import Measured, Run
from sizewise.loadgen.simulation.trials import Experiment
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.options import WorkloadOptions
from sizewise.loadgen.workloads.workload import Workload
from sizewise.model.distributions import Discrete, Distribution

Local = Callable[[int, Callable[[Measured], None]], object]
"""Runs the trial of that number in this process, and hands over its result, even if it is interrupted."""


@dataclass(eq=False)
class Point:
    name: str
    parameters: dict[str, Any]
    trials: int
    experiment: Experiment | None = None
    local: Local | None = None
    """How it is measured, unless its experiment is simulated."""
    warnings: list[str] = field(default_factory=list)
    panel: str = ""
    case: str = ""
    """The titles of its part of a study."""
    baseline: "Point | None" = None
    results: dict[int, Measured] = field(default_factory=dict)

    def key(self, trial: int) -> str:
        """It is the same wherever the same trial occurs, whatever its labels."""
        return fingerprint.digest(sorted({**self.parameters, "seed": self.parameters["seed"] + trial}.items()))

    @property
    def runs(self) -> dict[int, Run]:
        return {trial: self.results[trial].run for trial in sorted(self.results)}

    @cached_property
    def predicted(self) -> Run | None:
        """By a formula, if the point is within what formulas cover."""
        from sizewise.loadgen import theory  # Only this needs scipy's solvers, which are slow to import.

        beyond = "delay", "report_delay", "patience", "fail", "flood", "tenants", "fair_share", "subset"
        if (each := self.experiment) and each.cluster.task != "pool" and not any(map(self.parameters.get, beyond)):
            with contextlib.suppress(UsageError):
                return theory.predict(each.setup, each.cluster, each.workload)
        return None


def parameters_of(cluster: Cluster, given: WorkloadOptions, workload: Workload, options: object) -> dict[str, Any]:
    """Each is a number in base units, text, or None."""
    found = {**_fields(cluster), **_fields(given), **(_fields(options) if options else {})}
    reading = {name: value for name, value in _fields(found.pop("reading")).items() if value is not None}
    found |= {"load": workload.load(cluster.capacity) or None, "rate": workload.rate, "jobs": workload.jobs}
    found["duration"] = workload.duration if workload.duration < float("inf") else None
    if given.trace or workload.trace or workload.requests or not (given.sizes or given.job_class):
        content = workload.trace, workload.requests, [_plain(each.sizes) for each in workload.classes]
        found["trace_digest"] = fingerprint.digest(content)
    for name in "trials", "decision_log":
        found.pop(name, None)
    if found.get("header"):  # One may hold a secret.
        found["header"] = fingerprint.digest(found["header"])
    return {name: _plain(value) for name, value in (found | reading).items()} | {"version": _version()}


@cache
def _version() -> str:
    return version("sizewise")


def _fields(group: Any) -> dict[str, Any]:
    return {each.name: getattr(group, each.name) for each in dataclasses.fields(group)}


def _plain(value: Any) -> Any:
    if isinstance(value, Distribution):
        drawn = f"array {fingerprint.digest(value.spec)}" if isinstance(value, Discrete) else repr(vars(value))
        return value.text or drawn
    if isinstance(value, tuple):
        return value[0] if len(value) == 1 else " ".join(map(str, value)) or None
    return str(value) if isinstance(value, Path) else value
