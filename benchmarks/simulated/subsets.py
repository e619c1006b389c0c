"""What subsets cost in response time, and save in messages.

    python -m benchmarks.simulated.subsets [--picture docs/pictures/messages.svg]

Every run is at load 0.9, and a message takes 1% of the mean size. There are ten workers for each dispatcher. Jobs
arrive for about 90 mean sizes, and the first fifth of them are left out.
"""

from pathlib import Path

import cyclopts
from loky import get_reusable_executor

import sizewise
from benchmarks.balancing.response_time import SIZES
from benchmarks.support.checks import Check, conclude
from sizewise.model.distributions import make_distribution

CASES = {
    "even": {},
    "one has 5 times the traffic": {"skew": 5},
    "and a tenth of the workers die": {"skew": 5, "fail": "50/10ms"},
}
DRAWN, DISPATCHERS = ("default", "jiq/srpt", "jiq:d=2/srpt", "jsq:d=2/srpt"), (1, 3, 10, 50, 500)


def run(setup: str, sizes: str, dispatchers: int, case: str = "even", subset: str | None = None) -> sizewise.Run:
    shape = {"dispatchers": dispatchers, "workers": 10 * dispatchers, "subset": subset, **CASES[case]}
    workload = {"sizes": SIZES[sizes], "load": 0.9, "jobs": 800 * max(dispatchers, 50), "warmup": 0.2}
    delay = make_distribution(SIZES[sizes]).mean / 100
    return sizewise.simulate(setup, **shape, **workload, delay=delay, records=False)[0]


def draw(runs: dict[tuple, sizewise.Run], path: Path) -> None:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(7, 4), layout="constrained").subplots()
    for setup in DRAWN:
        each = [runs[setup, "exp", count] for count in DISPATCHERS]
        points = [(run.messages, run.mean / run.mean_service) for run in each]
        [line] = axes.plot(*zip(*points, strict=True), "o-", markersize=4, label=setup)
        for count, point, above in (1, points[0], 6), (500, points[-1], -12):
            axes.annotate(count, point, (0, above), textcoords="offset points", ha="center", color=line.get_color())
    axes.set(xlabel="messages a job", ylabel="mean response time ÷ mean size", xlim=0, ylim=0.9)
    axes.set_title("From 1 to 500 dispatchers, with ten workers for each", fontsize=11)
    axes.legend(frameon=False, loc="lower right")
    axes.spines[["top", "right"]].set_visible(False)
    axes.figure.savefig(path, metadata={"Date": None})


def main(*, picture: Path | None = None, json: bool = False) -> None:
    wanted = [("default", sizes, 50, case, subset) for sizes in SIZES for case in CASES for subset in ("all", None)]
    wanted += [(setup, sizes, count) for sizes in SIZES for setup, count in (("default", 500), (DRAWN[2], 50))]
    wanted += [(setup, "exp", count) for setup in DRAWN for count in DISPATCHERS if picture]
    executor = get_reusable_executor()
    runs = {key: executor.submit(run, *key) for key in dict.fromkeys(wanted)}
    runs = {key: future.result() for key, future in runs.items()}
    rows, checks = [], []
    for sizes in SIZES:
        for case in CASES:
            ours, everyone = (runs["default", sizes, 50, case, subset] for subset in (None, "all"))
            figures = ours.messages, everyone.messages, ours.mean / everyone.mean
            figures = dict(
                zip(("messages", "under_all", "mean_over_all"), (round(x, 2) for x in figures), strict=True)
            )
            rows.append({"sizes": sizes, "case": case, **figures})
            checks.append(
                Check(f"{sizes}, {case}: mean ÷ all's", figures["mean_over_all"], 1.15 if CASES[case] else 1.06)
            )
        ours, large, jiq = (
            runs["default", sizes, 50, "even", None],
            runs["default", sizes, 500],
            runs[DRAWN[2], sizes, 50],
        )
        checks.append(Check(f"{sizes}: messages a job", round(ours.messages, 2), 8))
        checks.append(Check(f"{sizes}: mean ÷ that of {DRAWN[2]}", round(ours.mean / jiq.mean, 2), 1))
        # The two sizes of cluster get different jobs, so each mean is taken over its own jobs' mean size.
        ratios = {"messages": large.messages / ours.messages}
        ratios["mean"] = large.mean / large.mean_service / (ours.mean / ours.mean_service)
        checks += [
            Check(f"{sizes}: change in {k} at 5,000 workers", round(abs(x - 1), 3), 0.1) for k, x in ratios.items()
        ]
    if picture:
        draw(runs, picture)
    conclude({"subsets": rows}, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)
