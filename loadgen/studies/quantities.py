"""A quantity: arithmetic on a study's columns, such as `mean / baseline.mean`, with its 95% interval."""

import ast
import contextlib
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from sizewise.errors import UsageError, quoted
from sizewise.loadgen.results import Run, jackknife
from sizewise.loadgen.studies.points import Point

_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_BASELINE = "baseline."


class Estimate(NamedTuple):
    value: float
    ci95: float | None = None


class Quantity:
    def __init__(self, text: str) -> None:
        self.text = text
        self._names: list[str] = []
        try:
            self._compute = self._compile(ast.parse(text.strip(), mode="eval").body)
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            wanted = "columns, numbers and + - * /, such as mean / baseline.mean"
            raise UsageError(f"a quantity is made of {wanted}, not {quoted(text)}") from None

    def _compile(self, node: ast.expr) -> Callable[[Mapping[str, float]], float]:
        match node:
            case ast.BinOp() if combine := _OPERATORS.get(type(node.op)):
                left, right = self._compile(node.left), self._compile(node.right)
                return lambda row: float(combine(left(row), right(row)))
            case ast.Constant(value=int() | float() as number):
                return lambda row: float(number)
            case ast.Name() | ast.Attribute(value=ast.Name(id="baseline")):
                self._names.append(name := ast.unparse(node))
                return operator.itemgetter(name)
        raise ValueError

    def measured(self, point: Point, tail: float | None = None) -> Estimate | None:
        """It is computed on the columns' means. Trials of one seed are paired, since they had the same jobs."""
        rows = []
        for trial, run in point.runs.items():
            other = point.baseline.results.get(trial) if point.baseline else None
            if row := self._row(point, run, other.run if other else None, tail):
                rows.append(row)
        with contextlib.suppress(ZeroDivisionError):
            if rows:
                found = jackknife(
                    lambda means: self._compute(dict(zip(self._names, means, strict=True))), np.array(rows)
                )
                single = point.runs[min(point.runs)].ci95 if self.text == "mean" else None
                return Estimate(found[0], single if found[1] is None else found[1])
        return None

    def predicted(self, point: Point) -> Estimate | None:
        uses_baseline = any(name.startswith(_BASELINE) for name in self._names)
        other = point.baseline.predicted if point.baseline and uses_baseline else None
        with contextlib.suppress(ZeroDivisionError):
            if point.predicted and (row := self._row(point, point.predicted, other, None)):
                return Estimate(self._compute(dict(zip(self._names, row, strict=True))))
        return None

    def _row(self, point: Point, run: Run, other: Run | None, tail: float | None) -> list[float] | None:
        row = []
        for name in self._names:
            source, column = (other, name.removeprefix(_BASELINE)) if name.startswith(_BASELINE) else (run, name)
            column = f"above_{tail:g}" if column == "above" and tail is not None else column
            value = source and source.details.get(column, getattr(source, column, point.parameters.get(column)))
            if value is None and column == "lower_bound" and point.predicted:
                value = point.predicted.details[column]
            if not isinstance(value, int | float) or not math.isfinite(value):
                return None
            row.append(float(value))
        return row
