"""Sizewise: a load balancer that uses what each request will cost.

The names here are the Python API (docs/python.md). Each is imported when it is first used, so that importing
this package costs nothing. Below it lies what dispatchers, workers and the load generator share.
"""

from typing import TYPE_CHECKING

from sizewise.errors import SizewiseError

__all__ = ["Run", "SizewiseError", "Trace", "compare", "figures", "predict", "read_trace", "setup", "simulate"]

if TYPE_CHECKING:
    from loadgen.api import Run, Trace, compare, figures, predict, read_trace, setup, simulate
else:

    def __getattr__(name):
        if name not in __all__:
            raise AttributeError(f"module 'sizewise' has no attribute {name!r}")
        from pkgutil import resolve_name

        return resolve_name(f"loadgen.api:{name}")

    def __dir__():
        return __all__
