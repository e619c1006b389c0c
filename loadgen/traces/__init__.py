"""Reading traffic logs."""

from loadgen.traces.options import TraceOptions
from loadgen.traces.read import read_trace
from loadgen.traces.trace import Trace

__all__ = ["Trace", "TraceOptions", "read_trace"]
