"""The flags that say how to read a trace. Each overrides what would be detected."""

from dataclasses import dataclass
from typing import Literal

from cyclopts import Parameter

from sizewise.config.setting_types import Duration


@Parameter(name="*", group="Trace")
@dataclass(frozen=True, kw_only=True)
class TraceOptions:
    format: Literal["csv", "tsv", "jsonl", "haproxy", "nginx", "apache", "swf"] | None = None
    """The format of the trace."""
    log_format: str | None = None
    """The server's own format string: nginx's log_format, Apache's LogFormat or gunicorn's access_log_format."""
    stamp: Literal["start", "end"] | None = None
    """Which moment of a request the log's time is, where the format does not say."""
    time_column: str | None = None
    """The column of arrival times, by name or by number from 1."""
    time_unit: Duration | None = None
    """The time that 1 in the time column stands for, such as 1ms."""
    size_column: str | None = None
    """The column of sizes."""
    size_unit: Duration | None = None
    """The time that 1 in the size column stands for, such as 1ms."""
    slots_column: str | None = None
    """The column that says how many slots each job needs."""
    value_column: str | None = None
    """The column of values."""
    end_column: str | None = None
    """The column of end times, in place of sizes."""
    server_column: str | None = None
    """The column that says which server took each request."""
    status_column: str | None = None
    """The column of HTTP statuses."""
    method_column: str | None = None
    """The column of methods."""
    target_column: str | None = None
    """The column of paths, URLs or request lines."""
    date_order: Literal["day-first", "month-first"] | None = None
    """How to read a date such as 01/02/2024."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, which says how to read a number such as 1,234."""
