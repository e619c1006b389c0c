"""Dates with times, as logs and spreadsheets write them. One with no zone is taken as UTC."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache

_EPOCH = datetime(1970, 1, 1)
_STAMP = re.compile(
    r"(?P<day>.{6,40}?)(?:[\s:T]\s?(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-6]\d(?:[.,]\d+)?))?"
    r"\s?(?P<half>[AP]M)?\s?(?:Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?(?: UTC)?)?",
    re.IGNORECASE,
)
_CTIME = re.compile(r"\w{3} (\w{3} +\d+) ([\d:.]+) (\d{4})")
_LOGGED = re.compile(r"(\d\d/[A-Z][a-z]{2}/\d{4}:\d\d:\d\d):([0-6]\d(?:\.\d+)?)( [-+]\d{4})?")
_PLAIN = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%a %d %b %Y", "%d %b %y")
_DAY_FIRST = ("%d %m %Y", "%d %m %y")
_MONTH_FIRST = ("%m %d %Y", "%m %d %y")

Readings = tuple[float | None, float | None]
"""Unix seconds if the day comes before the month, and if it comes after; None where that is no date."""


def _midnight(words: str, layouts: tuple[str, ...]) -> float | None:
    for layout in layouts:
        with suppress(ValueError):
            return datetime.strptime(words, layout).replace(tzinfo=UTC).timestamp()
    return None


@lru_cache(maxsize=1024)
def _midnights(day: str) -> Readings:
    words = " ".join(re.findall(r"\w+", day))
    if (plain := _midnight(words, _PLAIN)) is not None:
        return plain, plain
    # Those who write dates with dots put the day first.
    return _midnight(words, _DAY_FIRST), None if "." in day else _midnight(words, _MONTH_FIRST)


def _since_midnight(stamp: re.Match[str]) -> float:
    hour = int(stamp["hour"] or 0)
    if hour > 24:
        raise ValueError(stamp[0])
    if stamp["half"]:
        hour = hour % 12 + 12 * (stamp["half"].upper() == "PM")
    zone = (int(stamp["hours"] or 0) * 60 + int(stamp["minutes"] or 0)) * (-1 if stamp["sign"] == "-" else 1)
    return (hour * 60 + int(stamp["minute"] or 0) - zone) * 60 + float((stamp["second"] or "0").replace(",", "."))


def parse_date(cell: str) -> Readings:
    """At least one of the readings is a time, or else this raises ValueError."""
    if cell[11:12] == ":" and (logged := _LOGGED.fullmatch(cell)):  # Many lines of a web server's share a minute.
        moment_of_log = _minute(logged[1] + (logged[3] or "")) + float(logged[2])
        return moment_of_log, moment_of_log
    return _parse(cell)


@lru_cache(maxsize=64)
def _minute(cell: str) -> float:
    return _parse(cell)[0] or 0.0


def _parse(cell: str) -> Readings:
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        if ctime := _CTIME.fullmatch(cell):
            cell = f"{ctime[1]} {ctime[3]} {ctime[2]}"
        stamp = _STAMP.fullmatch(cell)
        if not stamp or (days := _midnights(stamp["day"])) == (None, None):
            raise
        clock = _since_midnight(stamp)
        return None if days[0] is None else days[0] + clock, None if days[1] is None else days[1] + clock
    seconds = moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()
    return seconds, seconds
