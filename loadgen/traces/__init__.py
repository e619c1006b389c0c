"""Reading traffic logs.

`lines` turns bytes into lines, a format (`formats`) splits lines into rows of text, and `jobs` turns rows
into a `Trace`. Two rules hold throughout: no row is dropped without being counted, and where a file could be
read in two ways, the error names the flag that settles it.
"""

from sizewise.loadgen.traces.options import TraceOptions
from sizewise.loadgen.traces.read import Reading, examine_trace, read_trace
from sizewise.loadgen.traces.trace import Trace

__all__ = ["Reading", "Trace", "TraceOptions", "examine_trace", "read_trace"]
