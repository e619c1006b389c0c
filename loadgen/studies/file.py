"""A study's file. `docs/research/studies.md` describes it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import msgspec
from msgspec import Meta

from sizewise.config.clusterfile import load_toml
from sizewise.errors import UsageError
from sizewise.loadgen.studies.quantities import Quantity

FORMAT = 1
FIGURES = Path(__file__).with_name("figures")
_PATHS = "trace", "replay", "body", "ca"


class Plot(msgspec.Struct, forbid_unknown_fields=True):
    y: str = "mean"
    x: str | None = None
    """A parameter, "setup" or "tails". By default it is the load, or else the first parameter that is swept."""
    y_label: str | None = None
    x_label: str | None = None
    ticks: list[str] = []
    """Labels for the values of x, if those are text."""
    log: bool = False
    bounds: bool = False
    """Whether upper bounds are drawn, as exact formulas are."""


class Reference(msgspec.Struct, forbid_unknown_fields=True):
    """A known value for each of some setups."""

    by: Literal["the paper", "its authors' simulator", "an independent simulator", "a formula"]
    values: dict[str, float | tuple[float, float]]
    """By the setup's label: a value, or a range."""
    within: Annotated[float, Meta(ge=0)] = 0.05
    y: str = "mean"
    at: dict[str, str | float] = {}
    """The parameters that a point must have. `panel` and `case` count as such."""
    formula: bool = False
    """Whether our formula is judged, and not our measurement."""
    explained: str = ""
    """What we know of the cause, if we are known to differ."""


class Outline(msgspec.Struct):
    """The keys that are about the study as a whole."""

    title: str = "A study"
    about: str = ""
    live: bool = False
    precision: Annotated[float, Meta(gt=0, lt=1)] | None = None
    max_trials: Annotated[int, Meta(ge=2, le=100_000)] | None = None
    plots: list[Plot] = []
    references: list[Reference] = []
    cases: list[dict[str, Any]] = []
    quick: dict[str, Any] | None = None
    scaled_down: dict[str, Any] | None = None


@dataclass(frozen=True)
class Study:
    outline: Outline
    keywords: dict[str, Any] = field(default_factory=dict)
    """Those of `simulate`, with `setups` and `baseline`."""
    is_quick: bool = False

    @classmethod
    def of(cls, given: Mapping[str, Any], quick: bool = False, scaled_down: bool = False) -> Self:
        """`quick` and `scaled_down` each lay the table of that name over the rest."""
        if scaled_down and not isinstance(given.get("scaled_down"), Mapping):
            raise UsageError(
                "this figure has no live version, because a few minutes of real time could not show it"
            )
        if scaled_down:
            kept = {key: given[key] for key in ("title", "plots") if key in given}
            given = {**kept, **given["scaled_down"], "live": True}
        elif quick and isinstance(given.get("quick"), Mapping):
            given = {**given, **given["quick"]}
        own = {key: value for key, value in given.items() if key in Outline.__struct_fields__}
        try:
            outline = msgspec.convert(own, Outline)
        except msgspec.ValidationError as error:
            raise UsageError(str(error).replace("$.", "")) from None
        for each in (*(plot.y for plot in outline.plots), *(reference.y for reference in outline.references)):
            Quantity(each)
        if outline.max_trials and not outline.precision:
            raise UsageError("max_trials goes with precision; give trials for a fixed number")
        return cls(
            outline, {key: value for key, value in given.items() if key not in own}, quick and not scaled_down
        )

    def cases(self) -> Iterator[tuple[str, str, dict[str, Any]]]:
        """Each one's panel, name and keywords. A case's own `quick` is a table of changes, or false to skip it."""
        for case in self.outline.cases or [{}]:
            keywords = self.keywords | case
            if (quick := keywords.pop("quick", None)) is False and self.is_quick:
                continue
            keywords |= quick if self.is_quick and isinstance(quick, dict) else {}
            if self.outline.precision:
                keywords["trials"] = self.outline.max_trials or keywords.get("trials") or 100
            yield str(keywords.pop("panel", "")), str(keywords.pop("case", "")), keywords


def read_study(path: Path) -> dict[str, Any]:
    """Its keys, with relative paths made to start from its folder."""
    document = load_toml(path, "a study", FORMAT)
    for table in (document, *(document["cases"] if isinstance(document.get("cases"), list) else ())):
        for key in _PATHS if isinstance(table, dict) else ():
            if isinstance(paths := table.get(key), str):
                table[key] = str(path.parent / paths)
            elif isinstance(paths, list):
                table[key] = [str(path.parent / str(each)) for each in paths]
    return document
