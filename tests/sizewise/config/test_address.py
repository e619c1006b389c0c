from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sizewise.config.address import Address
from sizewise.errors import UsageError
from tests.seeded import examples


@pytest.mark.parametrize(
    ("text", "host", "loopback"),
    [
        ("80", "127.0.0.1", True),
        (":80", "127.0.0.1", True),
        ("localhost:80", "localhost", True),
        ("[::1]:80", "::1", True),
        ("0.0.0.0:80", "0.0.0.0", False),
        ("worker-1.example.:80", "worker-1.example.", False),
    ],
)
def test_addresses(text, host, loopback):
    assert (Address.parse(text), Address.parse(text).is_loopback) == (Address(host, 80), loopback)


@pytest.mark.parametrize("text", ["", "host", "host:", "host:65536", "host:-1", "::1:80", "a b:80", "a..b:80"])
def test_what_is_not_an_address_is_refused(text):
    with pytest.raises(UsageError, match="takes HOST:PORT"):
        Address.parse(text)


@examples(300)
@given(st.text() | st.builds("{}:{}".format, st.text("a1.:-[]", max_size=6), st.integers(-1, 70_000)))
def test_any_text_gives_an_address_or_our_error(text):
    with suppress(UsageError):
        assert 0 <= Address.parse(text).port < 2**16
