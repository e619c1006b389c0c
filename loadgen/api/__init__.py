"""The Python API, which users reach as `sizewise.simulate` and so on. docs/python.md is its manual."""

from loadgen.api.experiments import compare, predict, simulate
from loadgen.api.runs import Run, figures
from loadgen.api.traces import Trace, read_trace
from loadgen.setups import setup

__all__ = ["Run", "Trace", "compare", "figures", "predict", "read_trace", "setup", "simulate"]
