"""Our results beside a study's references."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from sizewise.loadgen.studies.file import Reference, Study
from sizewise.loadgen.studies.points import Point
from sizewise.loadgen.studies.quantities import Estimate, Quantity

DIFFERS = "DIFFERS"


@dataclass(frozen=True)
class Verdict:
    point: Point
    reference: Reference
    ours: Estimate
    word: str

    @property
    def known(self) -> float | tuple[float, float]:
        return self.reference.values[self.point.name]


def judge(study: Study, points: Sequence[Point]) -> Iterator[Verdict]:
    """`agrees` is within the tolerance. `in interval` is not, but some of our 95% interval is."""
    for reference in study.outline.references:
        quantity = Quantity(reference.y)
        for point in points:
            has = {**point.parameters, "panel": point.panel, "case": point.case}
            if point.name not in reference.values or any(has.get(k) != v for k, v in reference.at.items()):
                continue
            if not (ours := quantity.predicted(point) if reference.formula else quantity.measured(point)):
                continue
            known = reference.values[point.name]
            slack = 0.0 if isinstance(known, tuple) else abs(known) * reference.within
            low, high = known if isinstance(known, tuple) else (known - slack, known + slack)
            if (miss := max(low - ours.value, ours.value - high)) <= (ours.ci95 or 0):
                vague = (ours.ci95 or 0) > max(abs(ours.value), abs(low)) / 2
                word = "too noisy to judge" if vague else "agrees" if miss <= 0 else "in interval"
            elif reference.explained:
                word = "differs, see note"
            else:
                word = "needs the full run" if study.is_quick and not reference.formula else DIFFERS
            yield Verdict(point, reference, ours, word)
