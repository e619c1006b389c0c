"""Reproduce the papers' results, and print ours beside each reference.

Run `python -m benchmarks.simulated.papers [--quick] [--json] [SECTION…]`. The tables are Markdown, and each row
appears as soon as it is known. Trial i has seed i, so the setups of a scenario see the same arrivals.
"""

import itertools
import statistics
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace

import cyclopts
import msgspec

from benchmarks.simulated.published import SECTIONS, Figure, Scenario
from sizewise.config.setting_types import Count
from sizewise.loadgen.results import Measured, interval
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.simulation.trials import Experiment, simulate_all
from sizewise.loadgen.theory import predict

_QUICK_JOBS = 50_000


class Row(msgspec.Struct):
    scenario: str
    setup: str
    figure: str
    ours: float
    ci95: float | None
    trials: int | None
    """None for a formula."""
    reference: str
    verdict: str


def judge(figure: Figure, results: Sequence[Measured]) -> Row:
    """`agrees` is within the tolerance. `in interval` is not, but some of our 95% interval is."""
    samples = [figure.measure(result) for result in results]
    ours, ci95 = statistics.fmean(samples), interval(samples) if len(samples) > 1 else None
    miss = max(figure.reference.low - ours, ours - figure.reference.high)
    differs = "differs, explained" if figure.explained else "DIFFERS"
    verdict = "agrees" if miss <= 0 else "in interval" if miss <= (ci95 or 0) else differs
    trials = None if figure.formula else len(samples)
    return Row(figure.scenario.name, figure.setup, figure.what, ours, ci95, trials, figure.reference.text, verdict)


def experiment(scenario: Scenario, setup: str, seed: int = 1) -> Experiment:
    [workload] = replace(scenario.workload, seed=seed).workloads(scenario.cluster)
    return Experiment(
        Setup.parse(setup), scenario.cluster, workload, warmup=scenario.warmup, keep_records=scenario.keep_records
    )


def reproduce(figures: Sequence[Figure]) -> Iterator[Row]:
    """Figures with the same scenario and setup share their trials."""
    runs = dict.fromkeys((figure.scenario, figure.setup) for figure in figures if not figure.formula)
    results = simulate_all([experiment(*run, i + 1) for run in runs for i in range(run[0].trials)])
    done: dict[tuple[Scenario, str], list[Measured]] = {}
    for figure in figures:
        run = figure.scenario, figure.setup
        if figure.formula:
            each = experiment(*run)
            yield judge(figure, [Measured(predict(each.setup, each.cluster, each.workload))])
            continue
        if run not in done:
            done[run] = list(itertools.islice(results, figure.scenario.trials))
        yield judge(figure, done[run])


def select(section: str, quick: bool, trials: int | None) -> Iterator[Figure]:
    for figure in SECTIONS[section]():
        scenario = figure.scenario
        if quick and scenario.workload.jobs:
            scenario = replace(scenario, workload=replace(scenario.workload, jobs=_QUICK_JOBS))
        if figure.formula or figure.quick or not quick:
            yield replace(figure, scenario=replace(scenario, trials=trials or scenario.trials))


def markdown(row: Row) -> str:
    ours = f"{row.ours:.4g}" if row.ci95 is None else f"{row.ours:.4g} ± {float(f'{row.ci95:.2g}'):g}"
    cells = row.scenario, f"`{row.setup}`", row.figure, ours, row.trials or "formula", row.reference, row.verdict
    return f"| {' | '.join(map(str, cells))} |"


def main(*sections: str, quick: bool = False, trials: Count | None = None, json: bool = False) -> None:
    """Exits with 1 if a figure differs.

    Parameters
    ----------
    sections
        Any of guardrails, workloads, jiq, sita, values, nudge, slots and reset; all if none is named.
    quick
        Every formula, and a few short simulations.
    trials
        For every simulated figure, in place of its own number.
    json
        Print the rows as JSON at the end.
    """
    if unknown := [name for name in sections if name not in SECTIONS]:
        print(f"unknown section {unknown[0]!r}; choose from {', '.join(SECTIONS)}", file=sys.stderr)
        sys.exit(2)
    rows: dict[str, list[Row]] = {name: [] for name in sections or SECTIONS}
    for name, found in rows.items():
        if not json:
            print(f"\n### {name}\n\n| Scenario | Setup | Figure | Ours | Trials | Reference | Verdict |")
            print("|---" * 7 + "|")
        for row in reproduce(list(select(name, quick, trials))):
            found.append(row)
            if not json:
                print(markdown(row), flush=True)
    if json:
        print(msgspec.json.format(msgspec.json.encode(rows)).decode())
    sys.exit(any(row.verdict == "DIFFERS" for found in rows.values() for row in found))


if __name__ == "__main__":
    cyclopts.run(main)
