"""What a study writes: `trials.csv`, `summary.json`, `report.html` and `figure.svg`."""

import csv
import io
import time
from collections.abc import Sequence
from pathlib import Path

from msgspec.structs import replace

from sizewise.errors import SizewiseError
from sizewise.loadgen.reports.output import inert
from sizewise.loadgen.reports.table import columns_for
from sizewise.loadgen.results import Run, combine, to_json
from sizewise.loadgen.studies.file import Plot, Study
from sizewise.loadgen.studies.journal import FORMAT
from sizewise.loadgen.studies.points import Point
from sizewise.loadgen.studies.quantities import Estimate, Quantity
from sizewise.loadgen.studies.verdicts import Verdict, judge

Columns = list[tuple[str, list[str]]]
RATIO = "mean / baseline.mean"
_NOT_COLUMNS = "details", "parameters", "warnings", "routes", "tenants"


def summary_of(point: Point) -> Run:
    """Its trials as one run. With a baseline, `details` has the ratio of the means and its paired interval."""
    run = replace(combine(list(point.runs.values())), setup=point.name)
    run.warnings = [*point.warnings, *run.warnings]
    run.parameters = point.parameters | {"trials": len(point.results)}
    run.parameters |= {name: title for name, title in (("panel", point.panel), ("case", point.case)) if title}
    if point.baseline and (ratio := Quantity(RATIO).measured(point)):
        run.details = (
            run.details | {"ratio": ratio.value} | ({} if ratio.ci95 is None else {"ratio_ci95": ratio.ci95})
        )
    return run


class Folder:
    def __init__(self, path: Path, study: Study, points: Sequence[Point]) -> None:
        self._path, self._study, self._points = path, study, points
        self._quiet_until = 0.0

    def changed(self) -> None:
        """The table follows the trials, but takes at most a twentieth of the time."""
        if (began := time.monotonic()) > self._quiet_until:
            self.write_table()
            self._quiet_until = began + 20 * (time.monotonic() - began)

    def write_table(self) -> None:
        rows = [_row(point, trial, run) for point in self._points for trial, run in point.runs.items()]
        writer = csv.DictWriter(text := io.StringIO(), list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows(rows)
        if rows or (self._path / "trials.csv").exists():
            self._write("trials.csv", text.getvalue())

    def write_report(self) -> None:
        from sizewise.loadgen.reports import html, plots  # matplotlib takes a second to import.
        from sizewise.loadgen.studies.plots import draw

        outline, points = self._study.outline, [each for each in self._points if each.results]
        runs, verdicts = list(map(summary_of, points)), list(judge(self._study, points))
        usual = [
            Plot(y_label="mean response time, s", log=True),
            Plot("p99", y_label="99th percentile, s", log=True),
        ]
        usual += [Plot(RATIO, y_label="mean ÷ the baseline's")] * any(each.baseline for each in points)
        figure = draw(
            points, outline.plots or usual, verdicts, outline.title + " (quick run)" * self._study.is_quick
        )
        picture = plots.svg(figure) if figure else ""
        notes = dict.fromkeys(f"{run.setup}: {each}" for run in runs for each in run.warnings)
        causes = dict.fromkeys(each.reference.explained for each in verdicts if "note" in each.word)
        page = html.page(
            outline.title,
            html.paragraph(f"{outline.about} Whiskers are 95% intervals. trials.csv has every trial's parameters."),
            html.notes("Warnings", list(notes)),
            f'<figure class="card">{picture}</figure>',
            html.table(verdict_columns(verdicts)) if verdicts else "",
            html.notes("Where we differ", list(causes)),
            html.table(result_columns(points)),
        )
        for name, text in ("summary.json", to_json(runs) + "\n"), ("report.html", page), ("figure.svg", picture):
            self._write(name, text)

    def _write(self, name: str, text: str) -> None:
        """At one stroke, so that a kill leaves the old file or the new one."""
        try:
            (draft := self._path / f".{name}").write_text(text, encoding="utf-8", errors="replace", newline="")
            draft.replace(self._path / name)
        except OSError as error:
            raise SizewiseError(f"cannot write to {self._path}: {error.strerror}") from None


def _row(point: Point, trial: int, run: Run) -> dict[str, object]:
    parameters = point.parameters | {
        "seed": point.parameters["seed"] + trial,
        "jobs_asked": point.parameters["jobs"],
    }
    results = {key: value for key, value in run.to_dict().items() if key not in (*_NOT_COLUMNS, *parameters)}
    row = {"format": FORMAT, "panel": point.panel, "case": point.case, "trial": trial, **parameters, **results}
    row = run.details | row | {"setup": point.name, "jobs": run.jobs, "warnings": "; ".join(run.warnings)}
    ordered = {key: row[key] for key in ("format", "setup", *row) if key not in run.details} | row
    return {key: inert(value) if isinstance(value, str) else value for key, value in ordered.items()}


def _where(points: Sequence[Point]) -> Columns:
    from sizewise.loadgen.studies.plots import swept

    titles = [(name, [getattr(each, name) for each in points]) for name in ("panel", "case")]
    values = [(name, [each.parameters[name] for each in points]) for name in swept(points)]
    shown = [(name, [f"{x:.4g}" if isinstance(x, float) else str(x) for x in each]) for name, each in values]
    return [("setup", [each.name for each in points]), *(each for each in titles if any(each[1])), *shown]


def result_columns(points: Sequence[Point]) -> Columns:
    runs, where = list(map(summary_of, points)), _where(points)
    columns = [*where, ("trials", [str(len(each.results)) for each in points])]
    columns += [each for each in columns_for(runs) if each[0] not in (*dict(where), "p50", "load")]
    if any(each.baseline for each in points):
        columns.append(("÷ baseline", [_figure(Quantity(RATIO).measured(each)) for each in points]))
    return columns


def verdict_columns(verdicts: Sequence[Verdict]) -> Columns:
    def known(each: Verdict) -> str:
        value = each.known
        return (
            "{:g} to {:g}".format(*value)
            if isinstance(value, tuple)
            else f"{value:g} ± {each.reference.within:.1%}"
        )

    return [
        *_where([each.point for each in verdicts]),
        ("quantity", [each.reference.y + ", by formula" * each.reference.formula for each in verdicts]),
        ("ours", [_figure(each.ours) for each in verdicts]),
        ("reference", list(map(known, verdicts))),
        ("given by", [each.reference.by for each in verdicts]),
        ("verdict", [each.word for each in verdicts]),
    ]


def _figure(estimate: Estimate | None) -> str:
    if not estimate:
        return "–"
    return f"{estimate.value:.4g}" + (f" ± {float(f'{estimate.ci95:.2g}'):g}" if estimate.ci95 else "")
