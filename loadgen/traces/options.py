"""The flags that say how to read a trace."""

from dataclasses import dataclass

from cyclopts import Parameter

from sizewise.kinds import Duration


@Parameter(name="*", group="Trace")
@dataclass(frozen=True, kw_only=True)
class TraceOptions:
    time_column: str | None = None
    """The column of arrival times."""
    size_column: str | None = None
    """The column of sizes."""
    size_unit: Duration | None = None
    """The time that 1 in the size column stands for, such as 1ms."""
