import math
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sizewise.config.units import format_time, parse_bytes, parse_number, parse_time
from sizewise.errors import UsageError
from tests.seeded import examples

PARSERS = [parse_number, parse_time, parse_bytes]


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("0", 0), ("1.5", 1.5), ("250us", 250e-6), ("9ms", 0.009), (" 25 ms ", 0.025), ("2m", 120), (".5e1s", 5)],
)
def test_times(text, seconds):
    assert parse_time(text) == seconds


def test_bytes():
    assert [parse_bytes(text) for text in ("4096", "1.5kB", "64MiB")] == [4096, 1500, 2**26]


@pytest.mark.parametrize("parse", PARSERS)
@pytest.mark.parametrize(
    "text", ["", "-1", "nan", "inf", "1e999", "1e308d", "1_000", "٣", "ms", "1 2", "3 furlongs"]
)
def test_what_is_not_a_quantity_is_refused(parse, text):
    with pytest.raises(UsageError, match=r"^takes .*, not '"):
        parse(text)


@examples(300)
@given(st.text() | st.text("0123456789.eE+- musdGiB", max_size=8))
def test_any_text_gives_a_finite_quantity_or_our_error(text):
    for parse in PARSERS:
        with suppress(UsageError):
            assert 0 <= parse(text) < math.inf


@pytest.mark.parametrize(
    ("seconds", "text"),
    [
        (0, "0 s"),
        (0.0123, "12.3 ms"),
        (0.9996, "1.00 s"),
        (0.09996, "100 ms"),
        (2e-6, "2.00 µs"),
        (1234, "1,234 s"),
    ],
)
def test_format_time(seconds, text):
    assert format_time(seconds) == text
