"""Numbers, times and byte counts as people write them. All are finite and none is negative."""

import math
import re

from sizewise.errors import UsageError, quoted

_QUANTITY = re.compile(r"\+?((?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?) ?([^0-9]*)")
_PER_SECOND = {"ns": 1e9, "us": 1e6, "µs": 1e6, "μs": 1e6, "ms": 1e3, "": 1.0, "s": 1.0}
_SECONDS = {"m": 60.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_BYTES = {"": 1, "b": 1, "kb": 10**3, "mb": 10**6, "gb": 10**9, "kib": 2**10, "mib": 2**20, "gib": 2**30}


def _split(text: str) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(text.strip())
    return (float(match[1]), match[2]) if match else (math.nan, "")


def _finite(number: float, text: str, wanted: str) -> float:
    if not math.isfinite(number):
        raise UsageError(f"takes {wanted}, not {quoted(text)}")
    return number


def parse_number(text: str) -> float:
    number, unit = _split(text)
    return _finite(math.nan if unit else number, text, "a number that is not negative")


def parse_time(text: str) -> float:
    """Seconds. A bare number is seconds already."""
    number, unit = _split(text)
    # Dividing gives the float nearest to 0.009 for 9ms; multiplying by 1e-3 does not.
    seconds = number / _PER_SECOND[unit] if unit in _PER_SECOND else number * _SECONDS.get(unit, math.nan)
    return _finite(seconds, text, "a time such as 250us, 25ms, 1.5s or 2m")


def parse_bytes(text: str) -> int:
    number, unit = _split(text)
    return int(_finite(number * _BYTES.get(unit.lower(), math.nan), text, "bytes, such as 4096 or 64MiB"))


def format_time(seconds: float) -> str:
    """About three significant digits, in the unit that suits."""
    for unit, scale in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        number = seconds / scale
        if number >= 0.9995:
            return f"{number:,.0f} {unit}" if number >= 99.95 else f"{number:#.3g} {unit}"
    return "0 s" if seconds == 0 else f"{seconds:.2g} s"


def type_time(seconds: float) -> str:
    """Format a time as a flag takes it."""
    unit, scale = next(
        (each for each in (("h", 3600), ("m", 60)) if seconds and not seconds % each[1]),
        ("s", 1) if seconds >= 1 or not seconds else ("ms", 1e-3),
    )
    return f"{seconds / scale:g}{unit}"


def type_bytes(count: int) -> str:
    unit, shift = next(
        each for each in (("GiB", 30), ("MiB", 20), ("KiB", 10), ("", 0)) if not count % 2 ** each[1]
    )
    return f"{count >> shift}{unit}"
