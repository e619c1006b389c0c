"""What Docker, Kubernetes, syslog or a logger puts around a line. Its stamp becomes the column `logged`."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from sizewise.loadgen.traces.formats.text import DATE
from sizewise.loadgen.traces.lines import Line
from sizewise.loadgen.traces.table import Row, Table

Opener = Callable[[str], tuple[str, str, bool] | None]
"""Gives the stamp, the text inside, and whether the next line goes on with it."""

_ISO = r"\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[-+][\d:]+)?"
_HEADER = re.compile(r"#.*|[^\d={]*[,;|\t][^\d={]*")
"""Of a table, whose first cells could pass for a prefix."""


def _prefix(pattern: str) -> Opener:
    match_start = re.compile(pattern).match

    def open_(text: str) -> tuple[str, str, bool] | None:
        if not (match := match_start(text)):
            return None
        if (stamp := match[1] or "")[:1].isalpha() and not stamp[4:5].isalpha():
            stamp = f"{stamp[:6]} 2000{stamp[6:]}"  # syslog has no year.
        return stamp, text[match.end() :], match[0].endswith(" P ")

    return open_


def _object(text_key: str, stamp_key: str, ending: str = "") -> Opener:
    def open_(text: str) -> tuple[str, str, bool] | None:
        try:
            record = json.loads(text) if text.startswith("{") else {}
            inner = record[text_key]
            return str(record[stamp_key]), inner.rstrip("\r\n"), not inner.endswith(ending)
        except (ValueError, RecursionError, KeyError, AttributeError):
            return None

    return open_


ENVELOPES = {
    "Docker": _object("log", "time", "\n"),
    "journald": _object("MESSAGE", "__REALTIME_TIMESTAMP"),
    "CRI": _prefix(rf"({_ISO}) std(?:out|err) [FP] "),
    "syslog": _prefix(rf"(?:<\d+>)?(\w{{3}} [ \d]\d [\d:.]{{8,15}}|{_ISO})(?: \S+)? [^\s:]+: "),
    "RFC 5424 syslog": _prefix(rf"<\d+>1 ({_ISO})(?: \S+){{4}} (?:-|(?:\[[^\]]*\])+) "),
    "Ruby's logger": _prefix(rf"[A-Z], \[({_ISO}) #\d+\] +\w+ -- [^:]*: "),
    "a stamp": _prefix(rf"({_ISO}) (?=[{{\[]|\S+ - |\w+=)"),
    "Compose": _prefix(r"()[A-Za-z][\w.-]*[-_]\d+ +\| "),
    # Before JSON; or, if it has a date, before pairs.
    "a prefix": _prefix(
        rf'(?:[^{{="]{{0,40}}?({DATE}))?[^{{="]{{0,200}}?(?<=[\s\]:])'
        r'(?:(?=\{")|(?(1)(?<=\s)(?=[\w.]+=\S* [\w.]+=)|(?!)))'
    ),
}


class Envelope:
    def __init__(self, name: str) -> None:
        self._name, self._stamp = name, ""

    @classmethod
    def around(cls, head: Sequence[Line]) -> "Envelope | None":
        sample = [text for _, text in head[:100]]
        fitting = (
            name for name, opener in ENVELOPES.items() if sum(map(bool, map(opener, sample))) > len(sample) / 2
        )
        name = next(fitting, None)
        if name in ("Compose", "a prefix") and _HEADER.fullmatch(sample[0]):
            return None
        return cls(name) if name else None

    def contents(self, lines: Iterable[Line]) -> Iterator[Line]:
        opener, begun = ENVELOPES[self._name], ""
        for number, text in lines:
            self._stamp, inner, partial = opener(text) or ("", text, False)
            begun += inner
            if not partial:
                yield number, begun
                begun = ""
        if begun:
            yield number, begun

    def holding(self, table: Table) -> Table:
        def split(lines: Iterable[Line]) -> Iterator[tuple[Line, Row | str]]:
            for line, row in table.split(self.contents(lines)):
                if not isinstance(row, str):
                    row.setdefault("logged", self._stamp)
                yield line, row

        return replace(
            table, format=f"{table.format}, in {self._name}", columns=[*table.columns, "logged"], split=split
        )
