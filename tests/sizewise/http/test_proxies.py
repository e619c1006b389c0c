from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sizewise.errors import UsageError
from sizewise.http.proxies import Proxies
from tests.seeded import examples


def identified(peer, *lines, trusted="10.0.0.0/8, ::1", endpoints=(5000, "10.0.0.9", 80)):
    headers = [tuple(part.encode("latin-1") for part in line.split(": ", 1)) for line in lines]
    exchange = SimpleNamespace(peer=peer, secure=False, headers=headers, endpoints=endpoints)
    Proxies([trusted]).identify(exchange)
    return exchange


@pytest.mark.parametrize(
    ("lines", "client", "secure"),
    [
        ([], "10.0.0.1", False),
        (["X-Forwarded-For: 6.6.6.6, 192.0.2.1", "x-forwarded-for: 10.2.2.2"], "192.0.2.1", False),
        (["X-Forwarded-For: 10.3.3.3:80, 10.2.2.2", "X-Forwarded-Proto: HTTPS, http"], "10.3.3.3", True),
        (["X-Forwarded-For: 6.6.6.6, <script>"], "10.0.0.1", False),
        (["X-Forwarded-For: 2001:db8::1", "X-Forwarded-Ssl: on"], "2001:db8::1", True),
        (
            ['Forwarded: for=6.6.6.6;proto=http, For="[2001:db8::1]:4711";proto=https, for=10.2.2.2'],
            "2001:db8::1",
            True,
        ),
        (["Forwarded: for=_hidden;proto=https"], "10.0.0.1", True),
    ],
)
def test_a_trusted_peer_is_believed(lines, client, secure):
    exchange = identified("10.0.0.1", *lines)
    assert (exchange.client, exchange.secure, len(exchange.headers)) == (client, secure, len(lines))


def test_trusting_every_peer_does_not_let_a_client_choose_its_address():
    assert identified("10.0.0.1", "X-Forwarded-For: 6.6.6.6, 192.0.2.1", trusted="0.0.0.0/0").client == "192.0.2.1"


@pytest.mark.parametrize(("trusted", "client"), [("10.0.0.1", "192.0.2.1"), ("none", "127.0.0.1")])
def test_a_peer_on_a_unix_socket_is_trusted_unless_nobody_is(trusted, client):
    said = "X-Forwarded-For: 192.0.2.1"
    assert identified("127.0.0.1", said, trusted=trusted, endpoints=(0, "/run/s", 0)).client == client


def test_anyone_elses_headers_are_dropped():
    names = "X-Forwarded-For", "X-FORWARDED-PROTO", "X-Forwarded-Prefix", "Forwarded", "Accept"
    exchange = identified("192.0.2.1", *(f"{name}: https" for name in names))
    assert (exchange.client, exchange.secure, exchange.headers) == ("192.0.2.1", False, [(b"Accept", b"https")])


def test_a_peer_on_a_dual_stack_socket():
    assert identified("::ffff:10.0.0.1", "X-Forwarded-Proto: https").secure


@examples(300)
@given(st.sampled_from(["Forwarded", "X-Forwarded-For"]), st.text('for=proto;,"[]:.%1 \xe9'))
def test_any_text_gives_an_address(name, text):
    assert set(identified("10.0.0.1", f"{name}: {text}").client) <= set("0123456789abcdef.:")


def test_a_wrong_network_is_refused():
    with pytest.raises(UsageError, match="--trust-proxy takes a network"):
        Proxies(["nginx"])
