"""Any split of the bytes gives the same requests, and a backend finds each one's end where we did."""

from itertools import pairwise
from types import SimpleNamespace

import h11
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sizewise.errors import Refusal
from sizewise.http.headers import request_head
from sizewise.http.parsing import RequestReader
from tests.seeded import examples

GET = b"GET /a HTTP/1.1\r\nHost: x\r\n\r\n"
SOUND = [
    GET,
    GET.replace(b"/a", b"/b?c=%2F#d"),
    b"\r\nGET /caf\xc3\xa9 HTTP/1.1\r\nHost: x\r\nAccept:  */* \r\n\r\n",
    b"GET http://y:80/b HTTP/1.1\r\nHost: x\r\n\r\n",
    b"GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n",
    b"GET / HTTP/1.1\r\nHost: x\r\nConnection: upgrade\r\nUpgrade: h2c\r\n\r\n",
    b"POST /b HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n%s" % (len(GET), GET),
    b"PUT /c HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: Chunked\r\n\r\n"
    b"4;a=b\r\n\r\n\r\n\r\n1\r\n0\r\n0\r\nT: 1\r\n\r\n",
]
SPLICES = [
    *(b"\r", b"\n", b"\r\n", b" ", b"\t", b"\0", b":", b",", b"0", b"+", b"\xff", b"\x0b", b"chunked", b"\r\n "),
    *(
        b"\r\nContent-Length: 3",
        b"\r\nTransfer-Encoding: chunked",
        b"\r\nConnection: content-length",
        b"\r\nHost: z",
    ),
]


def read(pieces):
    """The requests, and the status of the refusal that ended them."""
    reader, requests, head, body = RequestReader(1024), [], None, b""
    try:
        for piece in pieces:
            reader.feed(piece)
            while head := head or reader.head():
                body += reader.body() if reader.in_body else b""
                if reader.in_body:
                    break
                requests.append((head.method, head.target, tuple(head.headers), body))
                if not head.keep_alive:
                    return requests, None
                head, body = None, b""
    except Refusal as refusal:
        return requests, refusal.status
    return requests, None


@st.composite
def streams(draw):
    data = bytearray(b"".join(draw(st.lists(st.sampled_from(SOUND), min_size=1, max_size=4))))
    for _ in range(draw(st.integers(0, 3))):
        at = draw(
            st.sampled_from([n for n, byte in enumerate(data) if byte in b"\r\n :"]) | st.integers(0, len(data))
        )
        data[at : at + draw(st.integers(0, 2))] = draw(st.sampled_from(SPLICES))
    return bytes(data)


@examples(1500)
@given(streams(), st.lists(st.integers(0, 400)))
def test_any_split_gives_the_same_requests(data, cuts):
    ends = sorted({0, len(data), *cuts, *(n + 4 for n in range(len(data)) if data.startswith(b"\r\n\r\n", n))})
    whole = read([data])
    assert read(data[start:end] for start, end in pairwise(ends)) == whole
    assert read(data[n : n + 1] for n in range(len(data))) == whole


@examples(1500)
@given(streams())
def test_another_parser_finds_just_the_request_that_we_pass_on(data):
    for method, target, headers, body in read([data])[0]:
        exchange = SimpleNamespace(
            method=method,
            headers=headers,
            body=body,
            peer="::1",
            appends_peer=True,
            secure=False,
            websocket=False,
            request_id="",
            request_start="",
        )
        backend = h11.Connection(h11.SERVER)
        # h11 takes only ASCII in a target, and no control character in a value.
        backend.receive_data(request_head(exchange, bytes(c if c < 128 else 120 for c in target), b"x") + body)
        request, *rest, end = iter(backend.next_event, h11.NEED_DATA)
        assert request.method.decode() == method and type(end) is h11.EndOfMessage
        assert b"".join(each.data for each in rest) == body and backend.trailing_data == (b"", False)


@pytest.mark.parametrize("data", SOUND)
def test_a_sound_request_is_read_again_and_again(data):
    [first, *others], refusal = read([data] * 3)
    assert (others, refusal) == ([first] * 2, None)


@pytest.mark.parametrize(
    ("head", "status"),
    [
        (b"GET / HTTP/2.0\r\nHost: x", 505),
        (b"GET / HTTP/1.1", 400),
        (b"GET / HTTP/1.1\r\nHost: a b", 400),
        (b"GET / HTTP/1.1\r\nHost: a\r\nHost: a", 400),
        (b"GET / HTTP/1.1\r\nHost : a", 400),
        (b"GET / HTTP/1.1\r\nHost: a\r\nX: 1\r\n 2", 400),
        (b"GET a HTTP/1.1\r\nHost: a", 400),
        (b"CONNECT a:1 HTTP/1.1\r\nHost: a", 400),
        (b"PUT / HTTP/1.0\r\nTransfer-Encoding: chunked", 400),
        (b"PUT / HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: gzip, chunked", 501),
        (b"PUT / HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\nContent-Length: 1", 400),
        (b"PUT / HTTP/1.1\r\nHost: x\r\nContent-Length: 1\r\nContent-Length: 2", 400),
        (b"PUT / HTTP/1.1\r\nHost: x\r\nContent-Length: +1", 400),
        (b"GET /" + b"a" * 1024 + b" HTTP/1.1\r\nHost: x", 414),
        (b"GET / HTTP/1.1\r\nHost: x\r\nX: " + b"a" * 1024, 431),
        (b"BREW / HTTP/1.1\r\nHost: x", 501),
        (b"\x16\x03\x01 / HTTP/1.1\r\nHost: x", 400),
    ],
    ids=lambda each: str(each)[-40:],
)
def test_what_a_gateway_must_refuse(head, status):
    assert read([GET, head + b"\r\n\r\n"]) == (read([GET])[0], status)


def test_an_unknown_method_gets_501_however_it_is_split():
    assert read([bytes([each]) for each in b"BREW / HTTP/1.1\r\n"]) == ([], 501)
