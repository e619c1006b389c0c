"""Results, as the API gives them."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

from msgspec.structs import asdict
from numpy.typing import NDArray

from sizewise.loadgen import results

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Run(results.Run, kw_only=True):
    """One setup at one load. The JSON's keys are its attributes; times are in seconds."""

    kept: results.Records | None = None
    """Internal."""

    def __repr__(self) -> str:
        return f"Run({', '.join(f'{key}={value!r}' for key, value in self.to_dict().items() if value)})"

    @classmethod
    def of(cls, measured: results.Measured) -> Self:
        return cls(**asdict(measured.run), kept=measured.records)

    @property
    def records(self) -> dict[str, NDArray[Any]]:
        """One array for each column, with an entry for each job: `pandas.DataFrame(run.records)`.

        They are empty for a prediction, and with `records=False`.
        """
        return (self.kept or results.Records()).columns()


def figures(runs: Iterable[Run]) -> "dict[str, Figure]":
    """The report's plots as matplotlib figures, by name. Those that would show nothing are left out.

    `mean_by_load` and `p99_by_load` need a sweep. `mean`, `p99`, `tail` and `slowdown_by_size` are drawn at
    the highest load.
    """
    from sizewise.loadgen.reports.plots import draw_all  # matplotlib takes a second to import.

    return draw_all([results.Measured(run, run.kept) for run in runs])
