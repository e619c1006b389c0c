"""What a column's name says: its role and its unit. Case, spaces and punctuation do not matter."""

import re

UNITS = {
    spelling: seconds
    for seconds, spellings in {
        1e-9: "ns nsec nanos nanoseconds",
        1e-6: "us μs usec micros microseconds",
        1e-3: "ms msec msecs millis milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hour hours",
    }.items()
    for spelling in spellings.split()
}

# For each role, the usual names from the most telling to the least. Two of one rank make a file ambiguous.
_USUAL = {
    "time": (
        "arrival(time|timestamp)?|arrivedat|submit(time|tedat)?|received(at)?",
        "(unix|epoch)?(time|timestamp)|ts|t|epoch|offset|datetime|time(local|iso8601|utc)|timestamputc",
        "start(time|edat|utc)?|createdat|date",
    ),
    "size": (
        "(job)?size|work|(request)?(duration|latency)|service|elapsed|timetaken|rt"
        "|(service|run|request|response|upstreamresponse|elapsed|exec|execution|processing)time|reqtime",
        "(num)?(generated|output|completion|response|decode)tokens",
        "(total)?tokens|(size|response|body)?bytes(sent)?",
    ),
    "slots": ("(job)?slots",),
    "value": ("(job)?value",),
}
_ALSO = {
    "end": ("end(time|edat|utc|ts)?|finish(time|ed|edat)?|completed(at)?|stop(time)?",),
    "server": (
        "upstream(addr|address|host)?|server|worker|backend|service(addr|url)|dyno|pod",
        "sip|instance|node",
    ),
    "status": ("(http|sc|httprequest|response|httpresponse)?status(code)?|responsecode",),
    "method": ("(http|cs|request|httprequest|httprequestrequest)?method",),
    "target": (
        "target|(request|http)?(uri|url)|httprequestrequesturl",
        "(request|cs)?(path|uristem)",
        "request|req",
        "route|endpoint",
    ),
    "query": ("query(string)?|csuriquery|args",),
}
"""Roles that do not give a header away, and of which the first column is as good as any."""
DESCRIPTIVE = tuple(_ALSO)
_PARTS = frozenset(
    "db sql database query cache redis queue wait connect dns tls ssl handshake header first ttfb rtt gc view "
    "views render activerecord timeout limit max deadline budget ttl age uptime retry interval per".split()
)
_MOMENTS = {"start": {"start", "started", "begin", "began"}, "end": {"end", "ended", "finish", "finished", "stop"}}
_KNOWN_UNITS = {"size": 1.0, "jobsize": 1.0, "work": 1.0, "requesttime": 1.0, "upstreamresponsetime": 1.0}


def _words(name: str) -> list[str]:
    # A trailing #3 is ours: it tells apart columns of the same name.
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])|#\d+$", " ", name).casefold())


def plain(name: str) -> str:
    return "".join(_words(name))


def rank(name: str, role: str) -> int | None:
    """How usual the name is for the role, 0 being the most; None if it is not."""
    words = _words(name)
    if len(words) > 1 and words[-1] in UNITS:
        del words[-2 if words[-2] == "in" else -1 :]
    return next(
        (i for i, usual in enumerate(_USUAL.get(role) or _ALSO[role]) if re.fullmatch(usual, "".join(words))), None
    )


def says_duration(name: str) -> bool:
    """As `took_ms` and `http.request.elapsed` do, but not `db_time_ms`, which is only a part."""
    words = _words(name)
    tells = re.search(
        r"took|duration|latency|elapsed|taken|\bdur\b|(resp|req|total|proc|serv|run|app)\w* ?time", " ".join(words)
    )
    return bool(tells or (len(words) > 1 and UNITS.get(words[-1], 60) <= 1)) and not is_part(name)


def is_part(name: str) -> bool:
    return not _PARTS.isdisjoint(_words(name))


def says_moment(name: str, moment: str) -> bool:
    return not _MOMENTS[moment].isdisjoint(_words(name))


def is_usual(name: str) -> bool:
    return any(rank(name, role) is not None for role in _USUAL)


def unit_of(name: str) -> float | None:
    """The seconds that 1 in the column stands for, as in `duration_ms` or `Latency (s)`."""
    words = _words(name)
    if len(words) > 1 and words[-1] in UNITS:
        return UNITS[words[-1]]
    return _KNOWN_UNITS.get(plain(name))


def counted_in(name: str) -> str | None:
    """What the column counts, if it is something that is only proportional to time."""
    return next((thing for thing in ("tokens", "bytes") if thing in plain(name)), None)


def is_work(name: str) -> bool:
    """Whether the column is a job's own cost, as opposed to the time from its arrival to its answer."""
    return bool(re.match("(job)?size|work|service|run|exec|processing|cpu", plain(name)))
