"""A study's plots: a panel for each case, with a line for each setup."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sizewise.loadgen.reports.plots import Shown, label_of, logarithmic, look, number, styled
from sizewise.loadgen.studies.file import Plot
from sizewise.loadgen.studies.points import Point
from sizewise.loadgen.studies.quantities import Estimate, Quantity
from sizewise.loadgen.studies.verdicts import Verdict

_MOST_PANELS = 24
_OF_THE_SETUP = "policy", "scheduler", "code"
_REFERENCE: dict[str, Any] = {"marker": "D", "markersize": 7, "markerfacecolor": "none", "linestyle": "none"}


def swept(points: Sequence[Point]) -> list[str]:
    """The parameters that vary within a case. The rate follows from the load, and a digest from its trace."""
    values: dict[tuple[str, str, str], set[object]] = {}
    for point in points:
        for name, value in point.parameters.items():
            values.setdefault((name, point.panel, point.case), set()).add(value)
    names = dict.fromkeys(key[0] for key, each in values.items() if len(each) > 1 and key[0] not in _OF_THE_SETUP)
    by_rate = "rate" in names and "load" not in names and len(names) == 1
    return [name for name in names if name != "trace_digest" and (name != "rate" or by_rate)]


@styled()
def draw(
    points: Sequence[Point], plots: Sequence[Plot], verdicts: Sequence[Verdict], title: str = ""
) -> Figure | None:
    names = swept(points)
    panels: dict[tuple[int, str, str], list[Point]] = {}
    for place, plot in enumerate(plots):
        x = plot.x or ("load" if "load" in names else names[0] if names else "setup")
        for point in points:
            others = (f"{name} {_shown(point.parameters[name])}" for name in names if name != x)
            panels.setdefault((place, x, ", ".join(filter(None, (point.panel, *others)))), []).append(point)
    if not (panels := dict(list(panels.items())[:_MOST_PANELS])):
        return None
    lines = list(dict.fromkeys(map(_line_of, points)))
    columns = len(panels) if len(panels) <= 3 else 2 if len(panels) == 4 else 3
    by_setup = all(x == "setup" for _, x, _ in panels)
    rows, height = math.ceil(len(panels) / columns), 1.1 + 0.22 * len(lines) if by_setup else 3.1
    figure = Shown((max(4.6 * columns, 6.5), rows * height + (0.7 if by_setup else 0.9 + 0.1 * len(lines))))
    keys: dict[str, Line2D] = {}
    for number_, ((place, x, heading), shown) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, number_)
        axes.set_title(label_of(heading), fontsize=10)
        if "baseline." in plots[place].y and x != "setup":  # The baseline itself is only a level line.
            level = next((Quantity(plots[place].y).measured(each) for each in shown if each.baseline is each), None)
            axes.axhline(level.value if level else 0, color="grey", linewidth=0.8)
            shown = [each for each in shown if each.baseline is not each]
        known = [
            v for v in verdicts if v.point in shown and v.reference.y == plots[place].y and not v.reference.formula
        ]
        keys |= (_by_setup if x == "setup" else _by_parameter)(axes, shown, plots[place], x, known, lines)
    if keys:
        legend = figure.legend(keys.values(), ["-"] * len(keys), loc="outside lower center", ncols=max(columns, 2))
        for text, name in zip(legend.get_texts(), keys, strict=True):
            text.set_text(label_of(name))
    if title:
        figure.suptitle(title, fontsize=11.5)
    return figure


def _by_parameter(
    axes: Axes, points: list[Point], plot: Plot, x: str, known: list[Verdict], lines: list[str]
) -> dict[str, Line2D]:
    quantity, keys = Quantity(plot.y), {}
    values = list(dict.fromkeys(each.parameters.get(x) for each in points))
    numeric = x == "tails" or all(isinstance(each, int | float) for each in values)

    def place(point: Point) -> Any:
        return point.parameters.get(x) if numeric else values.index(point.parameters.get(x))

    for line in dict.fromkeys(map(_line_of, points)):
        own, style = sorted((each for each in points if _line_of(each) == line), key=place), look(lines.index(line))
        if x == "tails":
            found = [
                (t, quantity.measured(each, t)) for each in own if each.experiment for t in each.experiment.tails
            ]
        else:
            found = [(place(each), quantity.measured(each)) for each in own]
        drawn = (each for each in own if x != "tails" and _has_formula(each, plot))
        theory = [(place(each), y.value) for each in drawn if (y := quantity.predicted(each))]
        if measured := [(at, y.value, y.ci95 or 0.0) for at, y in found if y]:
            xs, ys, margins = np.transpose(measured)
            style["linestyle"] = "none" if len(theory) > 1 and not plot.bounds else "solid"
            [keys[line]] = axes.plot(xs, ys, **style, linewidth=1.3)
            axes.vlines(
                xs, np.maximum(ys - margins, ys / 10) if plot.log else ys - margins, ys + margins, style["color"]
            )
        if len(theory) > 1:
            axes.plot(*np.transpose(theory), color=style["color"], linestyle=(0, (4, 2)), linewidth=1.3)
            keys["formula"] = Line2D([], [], color="grey", linestyle=(0, (4, 2)), linewidth=1.3)
        for each in (each for each in known if each.point in own):
            keys |= _mark(axes, each, place(each.point), style["color"], horizontal=False)
    if not numeric:
        ticks = plot.ticks if len(plot.ticks) == len(values) else [label_of(_shown(each))[:24] for each in values]
        axes.set_xticks(range(len(values)), ticks, rotation=30 * (max(map(len, ticks)) > 6), fontsize=8.5)
    axes.set(xlabel=plot.x_label or x, ylabel=plot.y_label or plot.y)
    if plot.log and axes.dataLim.y1 > 0:
        logarithmic(axes, "y", plot.y_label or plot.y, number)
    return keys


def _by_setup(
    axes: Axes, points: list[Point], plot: Plot, _: str, known: list[Verdict], lines: list[str]
) -> dict[str, Line2D]:
    quantity, keys = Quantity(plot.y), dict[str, Line2D]()
    for row, point in enumerate(points):
        colour = look(2 if point.parameters.get("policy", "").startswith("guarded-") else 0)["color"]
        value, margin = quantity.measured(point) or Estimate(math.nan)
        below = min(margin or 0, 0.9 * value) if plot.log else margin or 0
        axes.errorbar(value, row, xerr=[[below], [margin or 0]], marker="o", color=colour, linewidth=1.3)
        if _has_formula(point, plot) and (theory := quantity.predicted(point)):
            [keys["formula"]] = axes.plot(theory.value, row, "|", color="black", markersize=11)
        for each in (each for each in known if each.point is point):
            keys |= _mark(axes, each, row, "black", horizontal=True)
    axes.set_yticks(range(len(points)), [label_of(_line_of(each)) for each in points], fontsize=8.5)
    axes.set(xlabel=plot.y_label or plot.y, ylim=(len(points) - 0.5, -0.5))
    if plot.log and axes.dataLim.x1 > 0:
        logarithmic(axes, "x", plot.y_label or plot.y, number)
    return keys


def _mark(axes: Axes, verdict: Verdict, at: float, colour: str, horizontal: bool) -> dict[str, Line2D]:
    known = verdict.known
    style = {"linewidth": 7, "alpha": 0.2, "solid_capstyle": "butt"} if isinstance(known, tuple) else _REFERENCE
    ends = list(known) if isinstance(known, tuple) else [known]
    axes.plot(*((ends, [at] * len(ends)) if horizontal else ([at] * len(ends), ends)), color=colour, **style)
    what = "a range from" if isinstance(known, tuple) else "given by"
    return {f"{what} {verdict.reference.by}": Line2D([], [], color="black", **style)}


def _has_formula(point: Point, plot: Plot) -> bool:
    return bool(point.predicted and (plot.bounds or "bound" not in (point.predicted.method or "")))


def _line_of(point: Point) -> str:
    return f"{point.name}, {point.case}" if point.case else point.name


def _shown(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
