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
_NUMBER = r"(?:\d{1,6}h)?(?:\d{1,6}m(?=\d))?\d+(?:\.\d+)?"
"""Go writes 9m52s."""
_TIME = re.compile(rf"(?:(?P<name>\w+)[:=] ?)?(?<![\w.])(?P<number>{_NUMBER})\s?(?P<unit>{_UNIT})\b")
_UNITLESS = re.compile(r"\b(time|duration|elapsed|took|latency): (\d+\.\d+)(?![\w.]| ?[a-zµ])")
_EVENTLET = re.compile(r"status: \d+ +len: \d+ time: [\d.]+")
"""As OpenStack's servers end a line. That time is in seconds."""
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
    if bare := _UNITLESS.search(text):
        row.setdefault("duration", bare[2] + "s" * bool(_EVENTLET.search(text)))
    if len(statuses := _STATUS.findall(_TIME.sub(" ", text))) == 1:
        row.setdefault("status", statuses[0])
    return row


def is_request(text: str) -> bool:
    """It takes a method with a path, and a duration."""
    has_method = any(each[1] for each in _REQUEST.finditer(text))
    return has_method and bool(_TIME.search(text) or _UNITLESS.search(text))


def _split(lines: Iterable[Line]) -> Iterator[tuple[Line, Row | str]]:
    return ((line, _fields(line[1][:8192]) or "nothing in it is a date, a request or a time") for line in lines)


def _split_requests(lines: Iterable[Line]) -> Iterator[tuple[Line, Row | str]]:
    return ((line, _fields(text) if is_request(text := line[1][:8192]) else "not a request") for line in lines)


def free_text(head: Sequence[Line]) -> Table | None:
    """If enough lines have a time with a unit, beside a date or other words.

    If some lines are plainly requests, the others are not.
    """
    texts = [text[:8192] for _, text in head]
    if sum(map(is_request, texts)) > len(texts) / 20:
        return named_by_rows("text", _split_requests, head)
    fitting = sum(bool(_TIME.search(text) and (text.count(" ") > 2 or _DATE.search(text))) for text in texts)
    return named_by_rows("text", _split, head) if fitting > len(texts) / 4 else None
