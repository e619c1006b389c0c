"""`sizewise study` and `sizewise reproduce`."""

import contextlib
import difflib
import re
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from sizewise.errors import SizewiseError, UsageError, one_line, quoted
from sizewise.loadgen.api.keywords import worded_as_the_command
from sizewise.loadgen.api.studies import conduct, keys_of
from sizewise.loadgen.commands.signals import interrupt_on_signals
from sizewise.loadgen.notices import warn
from sizewise.loadgen.reports.table import print_columns
from sizewise.loadgen.results import to_json
from sizewise.loadgen.studies.file import FIGURES, Study, read_study
from sizewise.loadgen.studies.output import result_columns, summary_of, verdict_columns
from sizewise.loadgen.studies.verdicts import DIFFERS, judge

Dask = Annotated[
    str | None, Parameter(metavar="ADDRESS", help="Run the trials on the Dask cluster at this address.")
]
Json = Annotated[bool, Parameter(help="Print JSON alone on standard output.")]


def study(
    file: Path, /, *setups: str, out: Path, quick: bool = False, dask: Dask = None, json: Json = False
) -> None:
    """Run the sweeps of a study's file. A study that was stopped, or has grown, runs only what is missing.

    Parameters
    ----------
    file
        A TOML file with format = 1, setups, and the keywords of simulate.
    setups
        Setups to add to those of the file.
    out
        The folder for trials.csv, report.html and figure.svg.
    quick
        Use the smaller settings in the file's table [quick].
    """
    _run(_plan(file, quick=quick), setups, out, dask, json)


def reproduce(
    name: str | None = None,
    /,
    *setups: str,
    out: Path | None = None,
    quick: bool = False,
    live: bool = False,
    dask: Dask = None,
    json: Json = False,
) -> None:
    """Draw one of the papers' figures, with the published values beside ours. With no name, list the figures.

    Parameters
    ----------
    name
        The figure, such as guardrails-3.
    setups
        Setups to add to the paper's, such as a policy of your own.
    out
        The folder for figure.svg, and for study.toml, which you can change and give to `sizewise study`. By default
        it has the figure's name.
    quick
        Take about a minute, and not about ten minutes of CPU time.
    live
        Run a scaled-down version on real processes.
    """
    paths = sorted(FIGURES.glob("*.toml"), key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(3), path.stem))
    files = {path.stem: path for path in paths}
    if name is None:
        found = [read_study(path) for path in paths]
        lives = ["yes" if "scaled_down" in each else "" for each in found]
        print_columns([("figure", list(files)), ("shows", [each["title"] for each in found]), ("--live", lives)])
        return
    if name not in files:
        close = "".join(f"did you mean {each}? " for each in difflib.get_close_matches(name, files, 1))
        raise UsageError(f"there is no figure {quoted(name)}; {close}`sizewise reproduce` lists them")
    plan, out = _plan(files[name], quick=quick, scaled_down=live), out or Path(name)
    differing = _run(plan, setups, out, dask, json)
    if not (out / "study.toml").exists():
        (out / "study.toml").write_bytes(files[name].read_bytes())
    if differing:
        raise SizewiseError(f"{differing} of the results differ from their references")


def _plan(file: Path, **how: Any) -> Study:
    keys = keys_of(file)
    try:
        return Study.of(keys, **how)
    except UsageError as error:
        raise UsageError(f"{file.name}: {error}") from None


def _run(plan: Study, setups: Sequence[str], out: Path, dask: str | None, json: bool) -> int:
    """Returns how many results differ from their references."""
    interrupt_on_signals()
    try:
        with worded_as_the_command(), _executor(dask) as executor:
            points = conduct(plan, setups, out, executor)
    except KeyboardInterrupt:
        print(f"The finished trials are kept in {out}. The same command resumes the study.", file=sys.stderr)
        raise
    runs, verdicts = list(map(summary_of, points)), list(judge(plan, points))
    if json:
        print(to_json(runs))
    else:
        print_columns(verdict_columns(verdicts) if verdicts else result_columns(points))
        for note in dict.fromkeys(each.reference.explained for each in verdicts if "note" in each.word):
            print(f"\nNote: {note}")
        print(f"\nReport: {out / 'report.html'}\nFigure: {out / 'figure.svg'}")
    for line in dict.fromkeys(f"{run.setup}: {each}" for run in runs for each in run.warnings):
        warn(line)
    return sum(each.word == DIFFERS for each in verdicts)


@contextlib.contextmanager
def _executor(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise UsageError("--dask needs the extra of that name: pip install 'sizewise[dask]'") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SizewiseError(f"--dask: cannot reach a cluster at {quoted(address)}: {one_line(error)}") from None
    with client:
        yield client.get_executor(pure=False)
