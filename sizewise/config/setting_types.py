"""Kinds of setting, each with its parser.

A flag, a cluster file's key and a spec's parameter are all declared by annotating them with one of these, so
the three accept the same spellings and refuse the same mistakes. A parser's error reads "takes …, not …", and
whoever calls it puts the setting's name in front.
"""

import re
import types
import typing
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from cyclopts import Parameter, Token

from sizewise.config.address import Address
from sizewise.config.units import parse_bytes, parse_number, parse_time, type_bytes, type_time
from sizewise.errors import UsageError, quoted

T = TypeVar("T")


@dataclass(frozen=True)
class _Converter:
    parse: Callable[[str], Any]

    def __call__(self, _type: object, tokens: Sequence[Token]) -> Any:
        return self.parse(tokens[0].value)


def as_typed(default: Any) -> Any:
    """Format a default for `--help`. A default that says nothing is not shown."""
    if default is None or default is False or default == ():
        return None
    items = default if isinstance(default, tuple) else [default]
    return ",".join(f"{each:g}" if isinstance(each, float) else str(each) for each in items)


def parsed_by(
    parse: Callable[[str], Any], metavar: str, typed: Callable[[Any], str | None] = as_typed
) -> Parameter:
    """The annotation that makes a kind out of a parser. `typed` writes a default as people would."""
    shown: Callable[[Any], Any] = lambda default: None if default is None else typed(default)  # noqa: E731
    return Parameter(
        converter=_Converter(parse), n_tokens=1, accepts_keys=False, metavar=metavar, show_default=shown
    )


def checked(parse: Callable[[str], T], wanted: str, holds: Callable[[T], bool]) -> Callable[[str], T]:
    """A parser that accepts only the values of which `holds` is true."""

    def parse_and_check(text: str) -> T:
        try:
            if holds(value := parse(text)):
                return value
        except ValueError:
            pass
        raise UsageError(f"takes {wanted}, not {quoted(text)}")

    return parse_and_check


def listed(parse: Callable[[str], T]) -> Callable[[str], tuple[T, ...]]:
    return lambda text: tuple(parse(item) for item in re.split("[,;:]", text))


def _count_or(word: str) -> Parameter:
    def parse(text: str) -> int | str:
        return text if text == word else parse_count(text)

    return parsed_by(checked(parse, f"a whole number, 1 or more, or {word}", bool), f"N|{word}")


def _parse_boolean(text: str) -> bool:
    if text.lower() not in ("true", "false", "yes", "no", "1", "0"):
        raise UsageError(f"takes true or false, not {quoted(text)}")
    return text.lower() in ("true", "yes", "1")


parse_integer = checked(int, "a whole number", lambda _: True)
parse_whole = checked(int, "a whole number, 0 or more", lambda n: 0 <= n < 2**53)
parse_count = checked(int, "a whole number, 1 or more", lambda n: 1 <= n < 2**53)
parse_positive = checked(parse_number, "a number above 0", lambda x: x > 0)
parse_duration = checked(parse_time, "a time above 0, such as 25ms or 1.5s", lambda t: t > 0)
parse_probability = checked(parse_number, "a number from 0 to 1", lambda p: p <= 1)
_parse_fraction = checked(parse_number, "a number from 0 to below 1", lambda p: p < 1)
_parse_mode = checked(str, "permissions in octal, such as 660", lambda text: bool(re.fullmatch("0?[0-7]{3}", text)))
_parse_port = checked(int, "a port from 0 to 65535", lambda n: 0 <= n < 2**16)
_parse_cutoffs = checked(
    listed(parse_duration), "rising times such as 5ms,50ms", lambda times: list(times) == sorted(set(times))
)

Integer = Annotated[int, parsed_by(parse_integer, "N")]
Whole = Annotated[int, parsed_by(parse_whole, "N")]
Count = Annotated[int, parsed_by(parse_count, "N")]
Slots = Annotated[int | str, _count_or("auto")]
SubsetSize = Annotated[int | str, _count_or("all")]
Mode = Annotated[str, parsed_by(_parse_mode, "MODE")]
Port = Annotated[int, parsed_by(_parse_port, "PORT")]
Bytes = Annotated[int, parsed_by(parse_bytes, "BYTES", type_bytes)]
Number = Annotated[float, parsed_by(parse_number, "X")]
Positive = Annotated[float, parsed_by(parse_positive, "X")]
Probability = Annotated[float, parsed_by(parse_probability, "P")]
Fraction = Annotated[float, parsed_by(_parse_fraction, "FRACTION")]
Time = Annotated[float, parsed_by(parse_time, "TIME", type_time)]
Duration = Annotated[float, parsed_by(parse_duration, "TIME", type_time)]
Cutoffs = Annotated[tuple[float, ...], parsed_by(_parse_cutoffs, "TIMES")]
HostPort = Annotated[Address, parsed_by(Address.parse, "HOST:PORT")]

_PLAIN: dict[object, Callable[[str], Any]] = {
    bool: _parse_boolean,
    int: parse_integer,
    float: checked(float, "a number", lambda x: x == x),
    Path: Path,
}


def parser_for(annotation: Any) -> Callable[[str], Any]:
    """The parser of a kind, of a `Literal`, or of a plain type. Anything else stays text."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        converters = [getattr(extra, "converter", None) for extra in arguments[1:]]
        return next((c.parse for c in converters if isinstance(c, _Converter)), parser_for(arguments[0]))
    if origin in (typing.Union, types.UnionType):
        return parser_for(arguments[0])
    if origin is Literal:
        return checked(str, "one of " + ", ".join(arguments), arguments.__contains__)
    return _PLAIN.get(annotation, str)
