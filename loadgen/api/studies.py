"""`sizewise.study`."""

import contextlib
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from sizewise.errors import UsageError
from sizewise.loadgen.api import keywords as kw
from sizewise.loadgen.api.points import Method, combinations, points_of
from sizewise.loadgen.api.runs import Run
from sizewise.loadgen.notices import warn, withheld
from sizewise.loadgen.results import Measured
from sizewise.loadgen.setups import Given, Setup, setup
from sizewise.loadgen.studies.file import Study, read_study
from sizewise.loadgen.studies.journal import Journal
from sizewise.loadgen.studies.output import Folder, summary_of
from sizewise.loadgen.studies.points import Point
from sizewise.loadgen.studies.running import Runner


def study(
    *given: "Given | kw.File | Mapping[str, Any]",
    out: kw.File | None = None,
    executor: Executor | None = None,
    verbose: bool = False,
    **keywords: Any,
) -> list[Run]:
    """Run a study, as `sizewise study` does, or resume the one in `out`. Gives a run for each point.

    The first argument may be a study's file, whose keys the keywords then override. Other arguments are setups,
    which are added to those of the file. Trials run on `executor`, and otherwise on this machine's cores.

    Raises `SizewiseError`.
    """
    with kw.worded_as_the_command(), withheld(verbose):
        first, keys, added = given[0] if given else None, dict[str, Any](), list[Any](given[1:])
        if isinstance(first, os.PathLike) or (isinstance(first, str) and first.endswith(".toml")):
            keys = keys_of(Path(first))
        elif isinstance(first, Mapping):
            keys = dict(first)
        else:
            added = list(given)
        keys = {key: value for key, value in (keys | keywords).items() if key != "format"}
        points = conduct(Study.of(keys), added, Path(out) if out else None, executor)
    return [Run.of(Measured(summary_of(each))) for each in points]


def keys_of(file: Path) -> dict[str, Any]:
    """A study may name a policy in a module beside its file."""
    keys = read_study(file)
    if (folder := str(file.absolute().parent)) not in sys.path:
        sys.path.append(folder)
    return keys


def conduct(plan: Study, added: Sequence[Given], out: Path | None, executor: Executor | None) -> list[Point]:
    if executor and plan.outline.live:
        raise UsageError(
            "a live study runs on this machine, one trial at a time, so it takes no executor or --dask"
        )
    points = list(_points(plan, added))
    with Journal(out) if out else contextlib.nullcontext() as journal:
        runner, folder = Runner(points, journal, plan.outline.precision), out and Folder(out, plan, points)
        try:
            runner.run(folder.changed if folder else lambda: None, executor, long=True)
        finally:
            if journal and folder:
                for point in points:  # An interrupted live trial is no result.
                    point.results = {n: each for n, each in point.results.items() if point.key(n) in journal.runs}
                folder.write_table()
        if precision := plan.outline.precision:
            for point in points:
                if (run := summary_of(point)).ci95 and run.mean and run.ci95 > precision * run.mean:
                    point.warnings.append(
                        f"{point.trials} trials gave a precision of only {run.ci95 / run.mean:.2g}"
                    )
        if folder:
            folder.write_report()
    return points


def _points(plan: Study, added: Sequence[Given]) -> Iterator[Point]:
    method: Method = "live" if plan.outline.live else "simulated"
    for panel, case, keywords in plan.cases():
        listed, baseline = keywords.pop("setups", []), keywords.pop("baseline", None)
        setups = [_setup(each) for each in (*(listed if isinstance(listed, list | tuple) else [listed]), *added)]
        if not setups:
            raise UsageError('a study needs setups, such as setups = ["jsq/ps", "default"]')
        if keywords.get("decision_log"):
            raise UsageError("a study takes no decision_log; run the one trial that you want with simulate")
        names = [getattr(each, "name", each) for each in setups]
        if baseline is not None and baseline not in names:
            setups.append(extra := _setup(baseline))
            baseline = getattr(extra, "name", extra)
            setups = setups[:-1] if baseline in names else setups
        for values in combinations(keywords):
            with withheld(False) as warnings:
                points = points_of(method, setups, keywords | values, records=False)
            for first in range(0, len(points), len(setups)):
                paired = points[first : first + len(setups)]
                for point in paired:
                    point.panel, point.case, point.warnings = panel, case, list(warnings)
                    point.baseline = next((each for each in paired if each.name == baseline), None)
            for warning in warnings:
                warn(warning)
            yield from points


def _setup(given: Any) -> Setup | str:
    if isinstance(given, str) and given.startswith(("http://", "https://", "unix:")):
        return given
    if not isinstance(given, Mapping):
        return Setup.parse(given)
    if not all(isinstance(given.get(key, ""), str | type) for key in ("policy", "scheduler", "label")):
        raise UsageError("a setup's policy, scheduler and label are text")
    return setup(**given)
