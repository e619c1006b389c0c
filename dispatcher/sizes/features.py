"""What a request says that may predict its cost. However large or odd the request, reading it takes bounded time.

A quantity is a float: the logarithm of a number, or of the length of a text or list. A choice is an int: the hash
of a value, so no value is ever kept. A name is a path such as `params.steps`, `?side` or `messages[].content`, and
perhaps a word for what was taken from there.
"""

import math
import re
from collections.abc import Container, Iterable
from itertools import chain, islice
from typing import Any
from zlib import crc32

import msgspec

from sizewise.runtime.spool import Body, up_to

Features = dict[str, float | int]

_MOST = 64
"""Places looked at in one body or query, and items looked at in one list."""
_NAME, _TEXT = 48, 2048
_SMALL, _LARGE, _COMMAS = 2**16, 2**21, 2**13
"""JSON is decoded if it is small, or if it is not too large and has few values, as with an image in base64."""
_JSON = re.compile(rb"(?:\xef\xbb\xbf)?\s{0,64}([{\[])")
_FORM = re.compile(rb"[\w.%-]{1,64}=")
_NUMBER = re.compile(r"[0-9]{1,18}(?:\.[0-9]{1,18})?")
_decode = msgspec.json.Decoder().decode


def places_of(names: Iterable[str]) -> set[str]:
    """Where `read_features` must look to find these."""
    return {name[:end] for name in names for end in range(len(name) + 1)}


def read_features(target: bytes, body: Body, places: Container[str] | None = None) -> Features:
    """Return the request's features at `places`, or all of them. Invalid JSON gives none."""
    found: Features = {}
    path, _, query = target[:_TEXT].partition(b"?")
    if query:
        _read_pairs(query, "?", found)
    if places is None or "path" in places:
        for number, segment in enumerate(path.split(b"/", 16)):
            if segment.isdigit():
                _read_text(f"path segment {number}", segment.decode(), found)
    if not body:
        return found
    if opening := _JSON.match(first := body[:_TEXT]):
        if (text := up_to(_LARGE, body)) and (len(text) <= _SMALL or text.count(b",") < _COMMAS):
            try:
                _read_json(_decode(text[opening.start(1) :]), places, found)
            except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
                return found
    elif _FORM.match(first):
        _read_pairs(first, "", found)
    found["body length"] = math.log(len(body))
    return found


def _read_pairs(pairs: bytes, prefix: str, found: Features) -> None:
    for pair in pairs.decode(errors="replace").split("&", _MOST // 2):
        key, _, text = pair.partition("=")
        _read_text(prefix + key[:_NAME], text, found)


def _read_text(name: str, text: str, found: Features) -> None:
    if _NUMBER.fullmatch(text):
        found[name] = _quantity(float(text))
        return
    found[name] = crc32(text[:256].encode())
    found[name + " length"] = math.log(len(text) or 0.5)
    if (space := text.find(" ", 1, 32)) > 0:  # Prompts are often made from a few templates.
        found[name + " first word"] = crc32(text[:space].encode())


def _read_json(document: Any, places: Container[str] | None, found: Features) -> None:
    """Breadth first. The items of a list are read together: quantities add up, and the last one's choice counts."""
    queue: list[tuple[str, list[Any]]] = [("", [document])]
    for name, values in islice(queue, _MOST):
        kind = type(last := values[-1])
        if kind is dict:
            prefix = name and name + "."
            for key in islice(last, _MOST - len(queue) if len(queue) < _MOST else 0):
                if places is None or prefix + key[:_NAME] in places:
                    inner = [each[key] for each in values if type(each) is dict and key in each]
                    queue.append(((prefix + key[:_NAME])[: 2 * _NAME], inner))
        elif kind is str:
            _read_text(name, last, found)
            if len(values) > 1:
                found[name + " length"] = math.log(sum([len(each) for each in values if type(each) is str]) or 0.5)
        elif kind is list:
            lists = [each for each in values if type(each) is list]
            found[name + "[] length"] = math.log(sum(map(len, lists)) or 0.5)
            if items := last[-_MOST:] if len(lists) == 1 else list(islice(chain(*lists), _MOST)):
                queue.append((name + "[]", items))
        elif kind is int or kind is float:
            found[name] = _quantity(
                sum([min(each, 1e18) for each in values if type(each) in (int, float) and each > 0])
            )
        elif kind is bool:
            found[name] = int(last)


def _quantity(number: float) -> float:
    return math.log(number if number > 1e-3 else 1e-3)
