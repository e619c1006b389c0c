"""Sizewise: a load balancer that uses what each request will cost.

The names here are the Python API (docs/reference/api.md). Each is imported when it is first used, so that
importing this package costs nothing. Its folders hold what dispatchers, workers and the load generator share, and
its links lead to those three and to `deploy`.
"""

from typing import TYPE_CHECKING

from sizewise.errors import SizewiseError, needing_full_install

__all__ = [
    "Run",
    "SizewiseError",
    "Trace",
    "compare",
    "figures",
    "predict",
    "read_trace",
    "setup",
    "simulate",
    "study",
]

if TYPE_CHECKING:
    from sizewise.loadgen.api import Run, Trace, compare, figures, predict, read_trace, setup, simulate, study
else:

    def __getattr__(name):
        if name not in __all__:
            raise AttributeError(f"module 'sizewise' has no attribute {name!r}")
        from pkgutil import resolve_name

        with needing_full_install(f"sizewise.{name}"):
            return resolve_name(f"sizewise.loadgen.api:{name}")

    def __dir__():
        return __all__
