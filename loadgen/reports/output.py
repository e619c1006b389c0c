"""The OUTPUT flags: a table or JSON on standard output, and a folder that keeps the run."""

import csv
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from cyclopts import Parameter
from msgspec.structs import replace

from sizewise.errors import SizewiseError, UsageError
from sizewise.loadgen.notices import warn
from sizewise.loadgen.reports.table import print_table
from sizewise.loadgen.results import FORMAT, Measured, Records, Run, to_json

_SUMMARY, _REPORT = "summary.json", "report.html"
_HEADER = "format,setup,load,arrival,size,work,value,slots,worker,status,response,service"


@Parameter(name="*", group="Output")
@dataclass(frozen=True, kw_only=True)
class Output:
    json: bool = False
    """Print JSON alone on standard output."""
    out: Path | None = None
    """Keep each job's record, the summary and an HTML report in this folder, which must hold no other run.
    A sweep resumes there."""

    @contextmanager
    def collecting(self, intervals: bool = True) -> Iterator[list[Measured]]:
        """Gives a list to add results to. Whatever it holds in the end is shown and kept, even after Ctrl-C."""
        with self.showing(intervals) as runs, keeping(self.out) as results:
            try:
                yield results
            finally:
                runs += [each.run for each in results]

    @contextmanager
    def showing(self, intervals: bool = True) -> Iterator[list[Run]]:
        """The same, for runs that the caller keeps."""
        runs: list[Run] = []
        try:
            yield runs
        finally:
            if runs:
                self._show(runs if intervals or self.json else [replace(each, ci95=None) for each in runs])

    def _show(self, runs: list[Run]) -> None:
        if self.json:
            print(to_json(runs))
        else:
            print_table(runs)
            if self.out and (self.out / _REPORT).exists():
                print(f"Report: {self.out / _REPORT}")
        for run in runs:
            for warning in run.warnings:
                warn(f"{run.setup}: {warning}")


@contextmanager
def keeping(folder: Path | None) -> Iterator[list[Measured]]:
    """Gives a list to add results to. Whatever it holds in the end is written to the folder, if there is one."""
    if folder:
        claim(folder)
    results: list[Measured] = []
    try:
        yield results
    finally:
        if folder and results:
            keep(results, folder)


def claim(folder: Path) -> None:
    """Fail before the run, not after it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(next(folder.glob(name), None) for name in (_SUMMARY, _REPORT, "records-*.csv")):
            raise UsageError(f"--out {folder} already holds a run: name another folder, or remove that one")
        (folder / _SUMMARY).touch(exist_ok=False)
        (folder / _SUMMARY).unlink()
    except OSError as error:
        raise UsageError(f"--out takes a folder that can be written, not {folder}: {error.strerror}") from None


def keep(results: list[Measured], folder: Path) -> None:
    try:
        with (folder / _SUMMARY).open("x", encoding="utf-8") as file:
            print(to_json([each.run for each in results]), file=file)
        for number, each in enumerate(results, 1):
            if each.records:
                name = re.sub(r"[^A-Za-z0-9.]+", "-", each.run.setup)[:80]
                _write_records(each.run, each.records, folder / f"records-{number}-{name}.csv")
        from sizewise.loadgen.reports.html import render_report  # matplotlib takes a second to import.

        (folder / _REPORT).write_text(render_report(results), encoding="utf-8")
    except OSError as error:
        raise SizewiseError(f"cannot write to {folder}: {error.strerror}") from None


def _write_records(run: Run, records: Records, path: Path) -> None:
    load = "" if run.load is None else f"{run.load:.6g}"
    with path.open("x", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(_HEADER.split(","))

        def write(arrival: float, figures: tuple[float, ...], worker: str, status: int, *times: float) -> None:
            row = [FORMAT, inert(run.setup), load, f"{arrival:.9f}", *(f"{x:.7g}" for x in figures)]
            writer.writerow([*row, inert(worker), status, *(f"{x:.7g}" for x in times), *[""] * (2 - len(times))])

        for i, arrival in enumerate(records.arrival):
            figures = records.size[i], records.work[i], records.value[i], records.slots[i]
            write(arrival, figures, records.worker[i], records.status[i], records.response[i], records.service[i])
        for job, response, status in records.failures:
            write(job.arrival, (job.size, job.work, job.value, job.slots), "", status, response)


def inert(text: str) -> str:
    """Keep a spreadsheet from taking the text for a formula."""
    return "'" + text if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
