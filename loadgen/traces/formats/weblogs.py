"""The common and combined formats of nginx, Apache and gunicorn, with whatever was added to the end of the line.

What the added fields are is told from the first lines. If more than one could be the time, none is taken.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from sizewise.errors import quoted
from sizewise.loadgen.traces.cells.dates import parse_date
from sizewise.loadgen.traces.cells.numbers import is_counter
from sizewise.loadgen.traces.formats.templates import QUOTED
from sizewise.loadgen.traces.lines import Line
from sizewise.loadgen.traces.table import Meaning, Row, Table

# … [10/Oct/2000:13:55:36 -0700] "GET / HTTP/1.0" 200 2326 "referer" "agent" whatever was added
ACCESS = re.compile(
    rf'\[(\d[^][]{{10,40}})\]\s+"({QUOTED})"\s+(\d{{3}})\s+(\d+|-)(?:\s+"{QUOTED}"\s+"{QUOTED}"(?=\s|$))?(\s.*|$)'
)
_KEY = r'([A-Za-z_]\w*)(?:=|:(?="?\d+(?:\.\d+)?(?![\w./:])))'
_ADDED = re.compile(rf'(?:{_KEY})?(?:"({QUOTED})"|([^\s,;|]+(?:(?:, | : )\d[^\s,]*)*))')
_KINDS = {
    "msec": re.compile(r"\d{10}\.\d+"),
    "ratio": re.compile(r"[1-9]\d*\.\d\d"),  # As $gzip_ratio is. nginx's times have three decimals.
    "seconds": re.compile(r"\d+\.\d+([, :]+[\d.]+)*"),
    "with unit": re.compile(r"[\d.]+[mµun]?s"),
    "whole": re.compile(r"\d+"),
    "upstream_addr": re.compile(r"(https?://.*|unix:.*|[\w.:\[\]-]+:\d+(, .*)?)"),
}


def _splitter(names: Mapping[str, str]) -> Table:
    def split(lines: Iterable[Line]) -> Iterator[tuple[Line, Row | str]]:
        for line in lines:
            if not (match := ACCESS.search(line[1])):
                yield line, "not an access log line"
                continue
            time, request, status, sent, added = match.groups()
            row, bare = {"time": time, "request": request, "status": status, "bytes": sent.replace("-", "0")}, 0
            for key, in_quotes, value in _ADDED.findall(added):
                key = key or f"added_{(bare := bare + 1)}"
                row[key] = row[names.get(key, key)] = in_quotes or value
            yield line, row

    return Table(format="nginx/apache", columns=(), split=split)


def access(head: Sequence[Line]) -> Table:
    rows, cells = _splitter({}).rows(head), defaultdict[str, list[str]](list)
    for row in rows:
        for column, cell in row.items():
            cells[column] += [] if cell in ("", "-") else [cell]
    kinds = defaultdict[str, list[str]](list)
    for column, seen in cells.items():
        if column.startswith("added_") and seen:
            kind = next(
                (k for k, shape in _KINDS.items() if sum(map(bool, map(shape.fullmatch, seen))) > 0.9 * len(seen)),
                "",
            )
            kinds[kind] += [] if kind == "whole" and is_counter(list(map(float, seen))) else [column]
    names = {kinds[kind][0]: kind for kind in ("msec", "upstream_addr") if kinds[kind]}
    keyed = any(
        len(cells.get(key, ())) > len(rows) / 2 for key in ("rt", "urt", "request_time", "upstream_response_time")
    )
    times, doubt = [] if keyed else kinds["with unit"] or kinds["seconds"] or kinds["whole"], None
    if len(times) == 1:
        names[times[0]] = "request_time" if times == kinds["seconds"] else "duration"
    elif times == kinds["seconds"] and len(times) == 2 and (pair := _request_and_upstream(rows, *times)):
        names |= zip(pair, ("request_time", "upstream_response_time"), strict=True)
    elif times:
        shown = ", ".join(f"{column} is {quoted(cells[column][0])}" for column in times[:6])
        doubt = (
            f"more than one number could be the time ({shown}): give the server's --log-format, or --size-column"
        )
    table = _splitter(names)
    columns = list(dict.fromkeys(column for row in table.rows(head) for column in row))
    # Apache and gunicorn write a bare whole number, and only Apache's stamp is the request's start.
    roles = {"size": "upstream_response_time urt request_time rt", "total": "request_time rt", "time": "msec time"}
    meaning = Meaning(
        roles=roles,
        units={1.0: roles["size"] + " uht"},
        stamp="start" if times and times == kinds["whole"] and not _are_ends(rows, times[0]) else "end",
    )
    return Table(format=table.format, columns=columns, split=table.split, meaning=meaning, doubt=doubt)


def _are_ends(rows: Sequence[Row], microseconds: str) -> bool:
    """Lines are written as requests end. So are the stamps, if they are in order and yet starts could not be."""
    try:
        timed = [(parse_date(row["time"])[0] or 0.0, int(row[microseconds]) / 1e6) for row in rows]
    except (KeyError, ValueError):
        return False
    steps = list(itertools.pairwise(timed))
    overtaken = sum(a + long > b + short + 1 for (a, long), (b, short) in steps)
    return overtaken > 2 and all(a <= b for (a, _), (b, _) in steps)


def _request_and_upstream(rows: Sequence[Row], first: str, second: str) -> tuple[str, str] | None:
    """Two times that nearly agree, of which one is never the shorter. Either would do."""
    pairs = [
        (float(a), float(b)) for row in rows if _are_numbers(a := row.get(first, ""), b := row.get(second, ""))
    ]
    for longer, shorter, ordered in (first, second, pairs), (second, first, [pair[::-1] for pair in pairs]):
        whole, part = (sum(each[side] for each in ordered) for side in (0, 1))
        if all(a + 0.005 >= b for a, b in ordered) and part >= 0.9 * whole > 0:
            return longer, shorter
    return None


def _are_numbers(*cells: str) -> bool:
    return all(cell.replace(".", "", 1).isdecimal() for cell in cells)
