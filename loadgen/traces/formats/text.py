"""Any other line of text. Its date, its request and its times with units are told by their shape."""

import re
from collections.abc import Iterable, Iterator, Sequence

from sizewise.loadgen.traces import names
from sizewise.loadgen.traces.formats.pairs import named_by_rows, pairs_in
from sizewise.loadgen.traces.lines import Line
from sizewise.loadgen.traces.table import Row, Table

DATE = (
    r"\d{4}[-/]\d\d[-/]\d\d(?:T| | - )\d\d:\d\d:\d\d(?:[.,]\d+)?(?:Z| ?[-+]\d\d:?\d\d)?"
    r"|\d\d/\w{3}/\d{4}[: ][\d:.]{8,}(?: [-+]\d{4})?|\w{3} \w{3} +\d+ [\d:.]{8,} \d{4}"
)
_DATE = re.compile(DATE)
_REQUEST = re.compile(r'(?:\b(GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS)\W+?|(?<![^\s"]))((?:/|https?://)[^\s"|]*)')
_UNIT = "|".join(each for each, seconds in names.UNITS.items() if seconds <= 1) + "|µs"
_TIME = re.compile(rf"(?:(?P<name>\w+)[:=] ?)?(?<![\w.])(?P<number>\d+(?:\.\d+)?)\s?(?P<unit>{_UNIT})\b")
_STATUS = re.compile(r"(?<![\w.:/=-])[1-5]\d\d(?![\w.:/-]| bytes)")


def _fields(text: str) -> Row:
    row = pairs_in(text) if "=" in text else {}
    if date := _DATE.search(text):
        row["time"], text = date[0].replace(" - ", " "), f"{text[: date.start()]} {text[date.end() :]}"
    if request := max(_REQUEST.finditer(text), key=lambda each: bool(each[1]), default=None):
        row["request"], text = f"{request[1] or ''} {request[2]}", text.replace(request[2], " ", 1)
    for number, time in enumerate(_TIME.finditer(text), 1):
        name, cell = time["name"] or "duration", time["number"] + time["unit"]
        row[name if row.get(name, cell) == cell else f"{name}#{number}"] = cell
    if len(statuses := _STATUS.findall(_TIME.sub(" ", text))) == 1:
        row.setdefault("status", statuses[0])
    return row


def _split(lines: Iterable[Line]) -> Iterator[tuple[Line, Row | str]]:
    return ((line, _fields(line[1][:8192]) or "nothing in it is a date, a request or a time") for line in lines)


def free_text(head: Sequence[Line]) -> Table | None:
    """If enough lines have a time with a unit, beside a date or other words."""
    texts = [text[:8192] for _, text in head]
    fitting = sum(bool(_TIME.search(text) and (text.count(" ") > 2 or _DATE.search(text))) for text in texts)
    return named_by_rows("text", _split, head) if fitting > len(texts) / 4 else None
