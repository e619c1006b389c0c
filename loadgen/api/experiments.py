"""The three ways to measure setups on a workload: simulated, by formula, and live."""

import contextlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Unpack

import msgspec
from numpy.typing import ArrayLike

from sizewise.loadgen.api import keywords as kw
from sizewise.loadgen.api.points import Method, combinations, points_of
from sizewise.loadgen.api.runs import Run
from sizewise.loadgen.api.traces import Trace
from sizewise.loadgen.notices import withheld
from sizewise.loadgen.reports.output import claim, keep
from sizewise.loadgen.results import Measured
from sizewise.loadgen.setups import Given
from sizewise.loadgen.studies.file import Outline, Study
from sizewise.loadgen.studies.journal import Journal
from sizewise.loadgen.studies.output import Folder, summary_of
from sizewise.loadgen.studies.points import Point
from sizewise.loadgen.studies.running import Runner


class Keywords(kw.TraceKeywords, total=False):
    dispatchers: int
    workers: int
    speed: ArrayLike
    slots: int
    subset: int | Literal["all"]
    skew: float
    task: Literal["cpu", "timer", "pool"]
    fair_share: float
    tenants: int
    flood: str
    sizes: ArrayLike
    job_class: str | Sequence[str]
    trace: kw.File | Trace
    poisson: bool
    values: ArrayLike
    size_noise: float
    load: ArrayLike
    rate: ArrayLike
    duration: kw.Time
    jobs: int
    seed: int
    out: kw.File | None
    verbose: bool
    on_run: Callable[[Run], object]


class SimulateKeywords(Keywords, total=False):
    trials: int
    warmup: float
    delay: kw.Time
    report_delay: kw.Time
    tails: ArrayLike
    patience: kw.Time
    fail: str
    decision_log: kw.File
    records: bool


class CompareKeywords(Keywords, total=False):
    replay: kw.File
    ca: kw.File
    method: str
    header: str | Sequence[str]
    body: kw.File
    timeout: kw.Time
    connections: int
    trials: int
    warmup: float
    delay: kw.Time
    report_delay: kw.Time
    report_gap: kw.Time
    wsgi: str
    asgi: str


def simulate(*setups: Given, **keywords: Unpack[SimulateKeywords]) -> list[Run]:
    """Measure setups in virtual time, as `sizewise simulate` does. Gives a run for each load and setup.

    A setup is "POLICY/SCHEDULER", "default", a class of your own, or a pair of specs or classes.

    The keywords are the command's flags, such as `sizes` (a spec, or an array to draw from), `load`, `jobs`,
    `workers`, `trials` and `out`. A list is a sweep. `records=False` saves the memory of each job's record,
    `verbose=True` shows progress and warnings, and `on_run` is called with each run as it ends.

    Raises `SizewiseError`, with the message that the command would print.
    """
    return _measure("simulated", setups, keywords, keywords.pop("records", True))


def predict(*setups: Given, **keywords: Unpack[Keywords]) -> list[Run]:
    """Compute mean response times from queueing theory, as `sizewise predict` does.

    Setups and keywords are as for `simulate`. A run's `method` names its formula; with none, its `mean` is None.
    Raises `SizewiseError`.
    """
    return _measure("formula", setups, keywords)


def compare(*setups: Given, **keywords: Unpack[CompareKeywords]) -> list[Run]:
    """Measure setups live, each on a fresh cluster on this machine, as `sizewise compare` does.

    Setups and keywords are as for `simulate`, and those of the command's flags. Jobs arrive for 30 s unless a
    keyword says otherwise. With `wsgi` or `asgi` and `replay`, each setup serves that application.
    The setups may instead be URLs, which also take `replay` and `ca`. Raises `SizewiseError`.
    """
    return _measure("live", setups, keywords)


def _measure(method: Method, setups: Sequence[Given], given: Mapping[str, Any], records: bool = True) -> list[Run]:
    keywords = dict(given)
    out = Path(folder) if (folder := keywords.pop("out", None)) else None
    on_run, verbose = keywords.pop("on_run", None), keywords.pop("verbose", False)
    with kw.worded_as_the_command(), withheld(verbose) as warnings, contextlib.ExitStack() as stack:
        groups = []
        for values in combinations(keywords):
            points = points_of(method, setups, keywords | values, records or bool(out))
            for point in points:
                point.warnings = list(warnings)
            warnings.clear()
            groups.append(_Group(values, points))
        points, is_sweep = [point for group in groups for point in group.points], bool(groups[0].values)
        journal = stack.enter_context(Journal(out)) if out and is_sweep else None
        if out and not is_sweep:
            claim(out)
        runner, runs = Runner(points, None if method == "formula" else journal), list[Run]()
        table = Folder(out, Study(Outline(title="A sweep")), points) if out and is_sweep else None
        order = [(group, point) for group in groups for point in group.points]

        def hand_over(interrupted: bool = False) -> None:
            """In order. After Ctrl-C, with whatever had been measured."""
            for group, point in order[len(runs) :]:
                if not (runner.is_done(point) or (interrupted and point.results and method == "live")):
                    break
                runs.append(Run.of(group.add(point, warnings)))
                if on_run:
                    on_run(runs[-1])
                if out and is_sweep and point is group.points[-1]:
                    group.keep_below(out)
            if table:
                table.changed()

        try:
            runner.run(hand_over)
        finally:
            hand_over(interrupted=True)
            if table:
                table.write_table()
            elif out and runs:
                keep(groups[0].results, out)
        if table:
            table.write_report()
    return runs


class _Group:
    """The points of one combination of a sweep."""

    def __init__(self, values: dict[str, Any], points: list[Point]) -> None:
        self.values, self.points = values, points
        self.results: list[Measured] = []

    def add(self, point: Point, warnings: list[str]) -> Measured:
        """Its setup ends in the swept values, as in "jsq/ps (workers=2)", and its `details` have the numbers."""
        run = summary_of(point)
        run.warnings = [*point.warnings, *warnings, *run.warnings[len(point.warnings) :]]
        if self.values:
            run.setup += f" ({', '.join(f'{name}={value}' for name, value in self.values.items())})"
            numbers = {name: point.parameters.get(name) for name in self.values}
            run.details = run.details | {
                name: float(x) for name, x in numbers.items() if isinstance(x, int | float)
            }
        first = point.results.get(0)
        self.results.append(Measured(run, first.records if first else None))
        return self.results[-1]

    def keep_below(self, out: Path) -> None:
        """In the next numbered folder that is free, unless one holds these very runs."""
        wanted = [each.run.parameters for each in self.results]
        for folder in (out / str(number) for number in itertools.count(1)):
            if not folder.exists():
                claim(folder)
                keep(self.results, folder)
                return
            with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
                kept = msgspec.json.decode((folder / "summary.json").read_bytes())
                if [each["parameters"] for each in kept["runs"]] == wanted:
                    return
