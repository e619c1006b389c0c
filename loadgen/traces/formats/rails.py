"""Rails' own log. A request has many lines, of which only the first and the last are about it as a whole."""

import re
from collections.abc import Iterable, Iterator, Sequence

from sizewise.loadgen.traces.formats.pairs import named_by_rows
from sizewise.loadgen.traces.lines import Line
from sizewise.loadgen.traces.table import Row, Table

COMPLETED = re.compile(r"\bCompleted (\d{3}) [A-Za-z' -]{0,40}in ([\d.]+ms)")
_STARTED = re.compile(r'\bStarted ([A-Z]+) "([^"]*)" for \S+ at (.{19,25})')
_OWNER = re.compile(r"#\d+(?=\])|\[[\w-]+\]")
"""The process, and tags such as the request's id."""
_MOST_OPEN = 10_000


def _split(lines: Iterable[Line]) -> Iterator[tuple[Line, Row | str]]:
    started: dict[str, Row] = {}
    for line in lines:
        if not (match := _STARTED.search(line[1]) or COMPLETED.search(line[1])):
            continue
        owner = "".join(_OWNER.findall(line[1], 0, match.start()))
        if match.re is COMPLETED:
            yield line, {**started.pop(owner, {}), "status": match[1], "duration": match[2]}
        else:
            if owner in started:
                yield line, "it overlaps an earlier request, and no tag tells them apart"
            started[owner] = {"time": match[3].strip(), "request": f"{match[1]} {match[2]}"}
            if len(started) > _MOST_OPEN:
                del started[next(iter(started))]


def rails(head: Sequence[Line]) -> Table:
    return named_by_rows("rails", _split, head)
