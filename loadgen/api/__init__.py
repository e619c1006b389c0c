"""The Python API, which users reach as `sizewise.simulate` and so on. docs/research/python.md is its manual."""

from sizewise.loadgen.api.experiments import compare, predict, simulate
from sizewise.loadgen.api.runs import Run, figures
from sizewise.loadgen.api.studies import study
from sizewise.loadgen.api.traces import Trace, read_trace
from sizewise.loadgen.setups import setup

__all__ = ["Run", "Trace", "compare", "figures", "predict", "read_trace", "setup", "simulate", "study"]
