"""Plots of results. Each function gives a figure, or None if the results hold nothing for it to show.

Figures are narrow, so that their text can be read on a phone. A setup looks the same in all of them, and
differs from the others by more than its colour. To save one: `Path("tail.svg").write_text(svg(tail(results)))`.
"""

import io
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator
from msgspec.structs import replace
from numpy.typing import ArrayLike

from sizewise.config.units import format_time
from sizewise.loadgen.results import Measured, Records, Run

Results = Sequence[Measured]
Statistic = Literal["mean", "p99"]

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333")
"""Okabe and Ito's palette for colour-blind readers, less the yellow that white would swallow."""
_INK, _FAINT = "#1c2430", "#566070"
_DASHES = ("solid", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)))
_MARKERS = "osD^v"
_WIDTH = 4.6
"""Inches."""
_STYLE = {
    "text.parse_math": False,  # A setup's name may hold a $.
    "svg.fonttype": "none",
    "svg.hashsalt": "sizewise",
    "font.sans-serif": ["Helvetica", "Arial", "Liberation Sans", "DejaVu Sans"],
    "font.size": 10.5,
    "figure.constrained_layout.use": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#98a1ad",
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e9ee",
    "lines.linewidth": 1.8,
    "lines.markersize": 4,
    "legend.frameon": False,
    "legend.handlelength": 2.8,
    **dict.fromkeys(("text.color", "axes.labelcolor"), _INK),
    **dict.fromkeys(("xtick.color", "ytick.color"), _FAINT),
}


class Shown(Figure):
    def _repr_svg_(self) -> str:
        """A notebook shows it, with no need of pyplot."""
        return svg(self)


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The reader's browser draws the text.
        yield


def heaviest(results: Results) -> list[Measured]:
    """The results at the highest load: all of them, unless they are a sweep."""
    highest = max((_pressure(each.run) for each in results), default=0)
    return [each for each in results if _pressure(each.run) == highest]


def draw_all(results: Results) -> dict[str, Figure]:
    """Every plot that has something to show, by name."""
    results = _told_apart(results)
    drawn = {
        "mean_by_load": against_load(results),
        "p99_by_load": against_load(results, "p99"),
        "mean": side_by_side(results),
        "p99": side_by_side(results, "p99"),
        "tail": tail(results),
        "slowdown_by_size": slowdown_by_size(results),
    }
    return {name: figure for name, figure in drawn.items() if figure}


@styled()
def tail(results: Results) -> Figure | None:
    """The share of jobs that took at least each time, at the highest load."""
    if not (axes := _curves(results, _tail_of)):
        return None
    logarithmic(axes, "x", "response time", _time)
    logarithmic(axes, "y", "jobs at least this slow", lambda share: f"{number(100 * share)}%")
    return _with_legend(axes)


@styled()
def slowdown_by_size(results: Results) -> Figure | None:
    """The mean slowdown of jobs of like size, at the highest load."""
    if not (axes := _curves(results, _slowdowns_of, marked=True)):
        return None
    axes.update_datalim([(axes.dataLim.x0, 1), (axes.dataLim.x0, 2)])  # Or rounding would pass for a trend.
    logarithmic(axes, "x", "size", _time)
    logarithmic(axes, "y", "mean slowdown", lambda slowdown: f"{number(slowdown)}×")
    return _with_legend(axes)


@styled()
def against_load(results: Results, statistic: Statistic = "mean") -> Figure | None:
    """Each setup over a sweep. A mean has its 95% interval."""
    runs = sorted((each.run for each in results if _drawable(getattr(each.run, statistic))), key=_pressure)
    if len(set(map(_pressure, runs))) < 2:
        return None
    axes = Shown().subplots()
    for setup, style in _looks(results).items():
        if own := [run for run in runs if run.setup == setup]:
            loads, times, margins = np.transpose([(_pressure(run), *_estimate(run, statistic)) for run in own])
            axes.plot(loads, times, label=setup, **style)
            low = np.maximum(times - margins, times / 10)  # An interval may reach 0, but the axis cannot.
            axes.fill_between(loads, low, times + margins, color=style["color"], alpha=0.12, lw=0)
    axes.set_xlabel("load" if runs[0].load else "jobs a second")
    axes.locator_params("x", nbins=6)
    logarithmic(axes, "y", f"{statistic} response time", _time)
    return _with_legend(axes)


@styled()
def side_by_side(results: Results, statistic: Statistic = "mean") -> Figure | None:
    """A bar for each setup at the highest load. Under a live mean stands the simulator's, if there is one."""
    runs = [each.run for each in heaviest(results) if _drawable(getattr(each.run, statistic))]
    paired = statistic == "mean" and any(run.simulated_mean for run in runs)
    if len(runs) + paired < 2:
        return None
    axes, looks = Shown((_WIDTH, 0.6 + len(runs) * (0.75 if paired else 0.52))).subplots(), _looks(results)
    top = 0.0
    for run in runs:
        colour = looks[run.setup]["color"]
        axes.annotate(label_of(run.setup), (0, top + 0.8), (5, 0), textcoords="offset points", in_layout=False)
        _bar(axes, top + 1.5, *_estimate(run, statistic), color=colour)
        if paired and run.simulated_mean:
            top += 1.05
            _bar(axes, top + 1.5, run.simulated_mean, 0, color="white", edgecolor=colour, hatch="/////")
        top += 2.4
    axes.set(xlim=(0, axes.dataLim.x1 * 1.22), ylim=(top, -0.2), yticks=[], xlabel=f"{statistic} response time")
    axes.locator_params("x", nbins=5)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda time, _: _time(time)))
    if paired:
        keys = [Patch(color=_FAINT), Patch(facecolor="white", edgecolor=_FAINT, hatch="/////")]
        axes.figure.legend(keys, ["live", "simulated"], loc="outside lower center", ncols=2)
    return axes.figure.figure


@styled()
def svg(figure: Figure) -> str:
    """An <svg> element, to stand in a page or alone in a file."""
    figure.savefig(
        text := io.StringIO(), format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
    )
    # Every figure gives its groups the same ids, which would clash in one page.
    return re.sub(r'<g id="[^"]*"', "<g", "<svg" + text.getvalue().partition("<svg")[2])


# What is drawn.

Curve = tuple[ArrayLike, ArrayLike]


def _tail_of(records: Records) -> Curve | None:
    slowest_first = np.sort(records.response)[::-1]
    if not (positive := np.count_nonzero(slowest_first > 0)):
        return None
    # Evenly spread on the logarithmic axis, and again on a linear one for the bend at the top.
    ranks = np.unique(np.r_[np.geomspace(1, positive, 100), np.linspace(1, positive, 50)].round().astype(int))
    ranks = ranks[ranks <= 0.99 * len(slowest_first) + 1]  # The very fastest jobs would only stretch the axis.
    return slowest_first[ranks - 1], ranks / len(slowest_first)


def _slowdowns_of(records: Records) -> Curve | None:
    work, service = np.asarray(records.work), np.asarray(records.service)
    if not (sized := (work > 0) & np.isfinite(work) & (service > 0)).any():
        return None
    work, slowdown = work[sized], np.asarray(records.response)[sized] / service[sized]
    # The outer bins are open, so that neither end is the luck of one job.
    small, large = np.log(np.quantile(work, [0.02, 0.998]))
    bins = np.digitize(np.log(work), np.linspace(small, large, 12))
    jobs = np.bincount(bins)
    sizes, slowdowns = (np.bincount(bins, column)[jobs > 0] / jobs[jobs > 0] for column in (work, slowdown))
    return sizes, slowdowns


def _estimate(run: Run, statistic: Statistic) -> tuple[float, float]:
    """With half the width of its 95% interval, or 0 if it has none."""
    return getattr(run, statistic), (run.ci95 or 0) if statistic == "mean" else 0


def _pressure(run: Run) -> float:
    return run.load or run.rate or 0.0


def _drawable(time: float | None) -> bool:
    return time is not None and 0 < time < np.inf


# How it is drawn.


def look(place: int) -> dict[str, Any]:
    return {
        "color": _COLOURS[place % len(_COLOURS)],
        "linestyle": _DASHES[place % len(_DASHES)],
        "marker": _MARKERS[place % len(_MARKERS)],
    }


def _looks(results: Results) -> dict[str, dict[str, Any]]:
    return {setup: look(i) for i, setup in enumerate(dict.fromkeys(each.run.setup for each in results))}


def _told_apart(results: Results) -> Results:
    """A setup that is there both by formula and by measurement, or both live and simulated, counts as two."""

    def how(run: Run) -> str:
        return run.method if run.method in ("live", "simulated") else "theory"

    ways = Counter(setup for setup, _ in {(each.run.setup, how(each.run)) for each in results})
    return [
        Measured(replace(each.run, setup=f"{each.run.setup}, {how(each.run)}"), each.records)
        if ways[each.run.setup] > 1
        else each
        for each in results
    ]


def _curves(results: Results, curve_of: Callable[[Records], Curve | None], marked: bool = False) -> Axes | None:
    axes, looks = Shown().subplots(), _looks(results)
    for each in heaviest(results):
        if each.records and (curve := curve_of(each.records)):
            [line] = axes.plot(*curve, label=each.run.setup, **looks[each.run.setup])
            if not marked and np.size(curve[0]) > 1:
                line.set_marker("")
    return axes if axes.lines else None


def _bar(axes: Axes, y: float, time: float, margin: float, **look: Any) -> None:
    axes.barh(y, time, 0.9, xerr=margin or None, error_kw={"ecolor": _INK, "linewidth": 1, "capsize": 2}, **look)
    axes.annotate(format_time(time), (time + margin, y), (5, 0), textcoords="offset points", va="center")


def logarithmic(axes: Axes, name: Literal["x", "y"], title: str, show: Callable[[float], str]) -> None:
    axes.set(**{f"{name}scale": "log", f"{name}label": title})
    axis = axes.xaxis if name == "x" else axes.yaxis
    low, high = axis.get_view_interval()
    steps = (1, 1.5, 2, 3, 5, 7) if high < 6 * low else (1, 2, 5) if high < 60 * low else (1,)
    axis.set_major_locator(LogLocator(subs=steps, numticks=7))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda x, _: show(x)))


def _with_legend(axes: Axes) -> Figure | None:
    names = [label_of(str(line.get_label())) for line in axes.lines]
    columns = 2 if max(map(len, names)) <= 18 else 1
    figure = axes.figure.figure
    legend = figure.legend(axes.lines, ["-"] * len(names), loc="outside lower center", ncols=columns)
    for text, name in zip(legend.get_texts(), names, strict=True):  # matplotlib 3.9 drops one that starts with _.
        text.set_text(name)
    figure.set_size_inches(_WIDTH, 3.0 + 0.22 * -(-len(names) // columns))
    return figure


def label_of(setup: str) -> str:
    name = "".join(letter if letter.isprintable() else "�" for letter in setup)
    return name if len(name) <= 46 else f"{name[:23]}…{name[-22:]}"


def number(x: float) -> str:
    return f"{x:,.0f}" if x >= 1000 else np.format_float_positional(x, 3, fractional=False, trim="-")


def _time(seconds: float) -> str:
    """Without the zeros that line up a table: 1 ms, not 1.00 ms."""
    return re.sub(r"(\.\d*[1-9])0+ |\.0+ ", r"\1 ", format_time(seconds))
