"""Where sizes come from. `tests/integration/backends/test_backends.py` has the same through a live dispatcher."""

import json
import tracemalloc
import uuid
from itertools import product
from random import Random
from string import ascii_lowercase

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sizewise.dispatcher.sizes import estimates, routes
from sizewise.errors import UsageError
from tests.dispatcher.sizes.driven import DEFAULT, LIMIT, Sizes


def chat(**fields):
    return json.dumps({"messages": [{"content": "é", "max_tokens": 7}], **fields}).encode()


@pytest.mark.parametrize(
    ("spec", "declared", "undeclared"), [("auto", 5, 2), ("header", 5, DEFAULT), ("learned", 2, 2)]
)
def test_whose_word_counts(spec, declared, undeclared):
    sizes = Sizes(spec)
    assert sizes.of() == DEFAULT
    sizes.teach(2)
    assert (sizes.of(declared=5), sizes.of()) == (declared, undeclared)


def test_method_route_and_body_length_are_told_apart():
    requests = [("/a", b"", "GET"), ("/a", b"", "PUT"), ("/b", b"", "GET"), ("/a", b"x" * 1000, "PUT")]
    sizes = Sizes()
    for work, request in enumerate(requests, 1):
        sizes.teach(work, *request)
    assert [sizes.of(*request) for request in requests] == [1, 2, 3, 4]
    assert sizes.of("/a?page=2") == 1
    assert sizes.of("/a", b"x" * 600, "PUT") == 4
    assert sizes.of("/a", b"x" * 30, "PUT") == 3  # The mean of its route.


IDS = {
    "number": lambda rng: rng.randrange(10**9),
    "uuid": lambda rng: uuid.UUID(int=rng.getrandbits(128)),
    "hash": lambda rng: rng.randbytes(20).hex(),
    "ulid": lambda rng: "01J" + "".join(rng.choices("0123456789ABCDEFGHJKMNPQRSTVWXYZ", k=23)),
    "word": lambda rng: "".join(rng.choices(ascii_lowercase, k=9)),
}


@pytest.mark.parametrize("kind", IDS)
@pytest.mark.parametrize("prefix", ["", "/api/v2"])
def test_ids_in_a_path_are_one_route(kind, prefix):
    routes = {"/users/{}": 1, "/users/{}/report": 2, "/users/{}/avatar": 3, "/teams/{}": 4, "/teams/{}/report": 5}
    sizes, rng = Sizes(), Random(1)
    for _ in range(3):
        for route, work in routes.items():
            sizes.teach(work, prefix + route.format(IDS[kind](rng)))
    assert {route: sizes.of(prefix + route.format(IDS[kind](rng))) for route in routes} == routes


def test_names_with_digits_are_not_ids():
    routes = "/v1/run", "/v2/run", "/sha256", "/base64", "/oauth2-authorization", "/oauth2-introspection"
    sizes = Sizes()
    for work, route in enumerate(routes, 1):
        sizes.teach(work, route)
    assert [sizes.of(route) for route in routes] == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(("before", "after"), [(1, 10), (10, 1)])
@pytest.mark.parametrize("spec", ["learned", "body-length", "json"])
def test_drift_is_followed(spec, before, after):
    sizes, request = Sizes(spec), ("/", chat(max_tokens=100))
    sizes.teach(before, *request, times=1000)
    assert sizes.of(*request) == pytest.approx(before)
    sizes.teach(after, *request, times=100)  # Of the gap, (15/16)^100 < 0.002 is left.
    assert sizes.of(*request) == pytest.approx(after, abs=0.002 * 9)


def test_errors_teach_nothing():
    sizes = Sizes()
    sizes.teach(2)
    for status in (404, 429, 500):
        sizes.teach(0.001, status=status)
    assert sizes.of() == 2


def test_endless_routes_take_bounded_memory_and_do_not_push_out_a_busy_one(monkeypatch):
    monkeypatch.setattr(routes, "_MAX_YOUNG", 100)
    sizes, names = Sizes(), map("".join, product(ascii_lowercase, repeat=4))

    def held_after(requests):
        for number in range(requests):
            sizes.teach(1, f"/{next(names)}/{next(names)}/{'x' * 5000}")
            if not number % 20:
                sizes.teach(7, "/busy")
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        full, later = held_after(500), held_after(2000)
    finally:
        tracemalloc.stop()
    assert later < 1.5 * full < 200 * 2000  # Nor is a long path kept whole.
    assert sizes.of("/busy") == 7


def test_body_length():
    given, learning = Sizes("body-length:unit=1ms"), Sizes("body-length")
    for sizes in (given, learning):
        sizes.teach(3, "/", b"x" * 100)
        sizes.teach(9, "/empty")
    assert [each.of("/", b"x" * 500) for each in (given, learning)] == pytest.approx([0.5, 15])
    assert given.of("/empty") == 9


def test_a_json_field_times_its_unit():
    sizes = Sizes("json:field=max_tokens,options.num_predict,unit=10ms")
    assert sizes.of("/", chat(max_tokens=50), declared=9) == pytest.approx(0.5)
    assert sizes.of("/", chat(options={"num_predict": 20})) == pytest.approx(0.2)
    assert sizes.of("/", chat(options={"num_predict": 20}, max_tokens=50)) == pytest.approx(0.5)
    assert sizes.of("/", chat(max_tokens=10**12)) == LIMIT


@pytest.mark.parametrize(("honest_before", "honest_after"), [(50, 50), (0, 3), (0, 500)])
def test_one_absurd_count_does_not_make_other_jobs_look_free_for_long(honest_before, honest_after):
    sizes, honest = Sizes("json"), ("/", chat(max_tokens=100))
    sizes.teach(1, *honest, times=honest_before)
    sizes.teach(1, "/", chat(max_tokens=10**14))
    sizes.teach(1, *honest, times=honest_after)
    assert 0.5 < sizes.of(*honest) <= 1


@pytest.mark.parametrize(
    "body",
    [
        *(b"", b"max_tokens=5", b"\xff\xfe", b"[5]", b"5", b'{"max_tokens": 5', b'{"max_tokens": 1e999}', chat()),
        *(chat(max_tokens=bad) for bad in (None, "5", True, -1, 0, [5], float("nan"), 10**400)),
        b'{"a":' + b"[" * 100_000,
    ],
    ids=lambda body: repr(body[-20:]),
)
def test_a_body_that_is_not_the_json_expected_gets_the_learned_size(body):
    sizes = Sizes("json:unit=1s")
    assert sizes.of("/", body) == DEFAULT
    sizes.teach(3, "/", chat(max_tokens=100))
    assert sizes.of("/", body) == 3


BODIES = st.binary() | st.builds(chat, max_tokens=st.floats() | st.integers())


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.sampled_from(sorted(estimates.ESTIMATORS)), st.lists(st.tuples(st.floats(0, 1e6), st.text(), BODIES)))
def test_any_history_gives_a_size_within_the_limit(spec, history):
    sizes = Sizes(spec)
    for work, *request in history:
        sizes.teach(work, *request)
        assert 0 <= sizes.of(*request) <= LIMIT


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("guess", "choose from auto"),
        ("json:field=", "field takes"),
        ("json:field=a..b", "field takes"),
        ("json:unit=soon", "unit takes"),
        ("learned:unit=1ms", "no parameter"),
    ],
)
def test_a_bad_spec_names_its_fault(spec, cause):
    with pytest.raises(UsageError, match=cause):
        Sizes(spec)
