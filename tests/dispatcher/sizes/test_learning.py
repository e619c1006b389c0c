"""What `auto` finds out by itself."""

import gzip
import json
import tracemalloc
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.sizes.kinds import KINDS, chat, chat_body, diffusion, noisy, spread, text, thumbnail
from sizewise.dispatcher.sizes import routes
from sizewise.dispatcher.sizes.features import read_features
from tests.dispatcher.sizes.driven import DEFAULT, Sizes


def as_json(**fields):
    return json.dumps(fields).encode()


def word(rng):
    return "".join(rng.choices("abcdefghijklmnopqrstuvwxyz", k=9))


def area(rng):
    width, height = spread(rng, 50, 3000), spread(rng, 50, 3000)
    return f"/crop?w={width}&h={height}", b"", noisy(rng, 1e-7 * width * height)


def export(rng):
    kind, rows = rng.choice(["csv", "pdf", "xls"]), spread(rng, 10, 1000)
    return f"/export?format={kind}&rows={rows}", b"", noisy(rng, {"csv": 0.01, "pdf": rows / 100, "xls": 0.3}[kind])


def graphql(rng):
    name = rng.choice("ABCDEFGH")
    body = as_json(query=f"query Get{name} {{ id }}", variables={"id": word(rng)})
    return "/graphql", body, noisy(rng, 0.001 * 3 ** (ord(name) * 5 % 8))


def batch(rng):
    items = spread(rng, 1, 300)
    return "/embed", as_json(input=[1] * items, note="x" * spread(rng, 1, 9000)), noisy(rng, 0.01 * items)


def rarely_heavy(rng):
    deep = rng.random() < 0.06
    return "/search", as_json(q=word(rng), deep=deep), noisy(rng, 5 if deep else 0.01)


def slug(rng):
    side = spread(rng, 10, 1000)
    return f"/blog/{word(rng)}-{word(rng)}/?side={side}", b"", noisy(rng, 0.001 * side)


def in_the_path(rng):
    return f"/primes/{(n := spread(rng, 10, 10**5))}", b"", noisy(rng, 1e-5 * n)


def form(rng):
    return "/render", f"token={word(rng)}&pages={(n := spread(rng, 1, 500))}".encode(), noisy(rng, 0.01 * n)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("kind", "predictors"),
    [
        (thumbnail, {"?side"}),
        (diffusion, {"params.steps"}),
        (chat, {"messages[].content length", "body length"}),
        (area, {"?w", "?h"}),
        (export, {"?format"}),
        (graphql, {"query"}),
        (batch, {"input[] length", "input[]"}),
        (rarely_heavy, {"deep"}),
        (slug, {"?side"}),
        (in_the_path, {"path segment 2"}),
        (form, {"pages"}),
    ],
)
def test_it_finds_what_predicts_the_cost(kind, predictors, seed):
    sizes, rng = Sizes(), Random(seed)
    sizes.accuracy(kind, rng, 250)
    assert sizes.accuracy(kind, rng) >= 0.9
    [row] = sizes.table.values()
    assert row["predictors"][0] in predictors and row["requests"] == 450 and row["work_share"] == 1
    assert not {"?v", "seed", "token", "variables.id"} & set(row["predictors"])


@pytest.mark.parametrize("seed", range(5))
def test_where_nothing_predicts_it_is_the_mean(seed):
    sizes, blind, rng, same = Sizes(), Sizes(), Random(seed), 0
    for _ in range(600):
        work, query = rng.expovariate(1), "&".join(f"k{n}={rng.randrange(10**n)}" for n in range(1, 9))
        same += sizes.teach(work, f"/?{query}") == blind.teach(work, "/")
    assert same > 540


def test_a_misleading_hint_is_dropped_and_a_good_one_helps_at_once():
    misled, helped, rng = Sizes("json:field=max_tokens"), Sizes("json:field=params.steps"), Random(1)
    misled.accuracy(chat, rng, 30)
    assert misled.accuracy(chat, rng, 50) >= 0.85
    helped.accuracy(diffusion, rng, 1)
    assert helped.accuracy(diffusion, rng, 6) == 1


def test_it_follows_a_change_in_what_predicts():
    def changed(rng):
        return f"/thumb?side={spread(rng, 100, 2000)}&v={(v := spread(rng, 1, 999))}", b"", noisy(rng, v / 1000)

    sizes, rng = Sizes(), Random(1)
    sizes.accuracy(thumbnail, rng, 3000)
    sizes.accuracy(changed, rng, 100)
    assert sizes.accuracy(changed, rng) >= 0.9 and sizes.table["/thumb"]["predictors"] == ["?v"]


@pytest.mark.parametrize("before", [0, 1, 20, 300])
@pytest.mark.parametrize(("steps", "work"), [(10**15, 0.1), (50, 1e-5), (5, 500), (-1, 0)])
def test_one_odd_request_spoils_nothing(before, steps, work):
    sizes, rng = Sizes(), Random(before)
    for _ in range(before):
        sizes.accuracy(diffusion, rng, 1)
    sizes.teach(work, "/generate", as_json(params={"steps": steps}, seed=1))
    sizes.accuracy(diffusion, rng, max(30 - before, 1))
    assert sizes.accuracy(diffusion, rng, 50) >= 0.85


@pytest.mark.parametrize("odd", [0.0001, 100])
def test_an_odd_first_request_is_soon_outvoted(odd):
    sizes = Sizes()
    sizes.teach(odd)
    sizes.teach(1, times=2)
    assert sizes.of() == 1


def test_an_overrun_raises_the_estimate_of_its_like_until_one_finishes():
    sizes = Sizes()
    sizes.estimator.outran(sizes.arrive("/new"), 3)
    assert (sizes.of("/new"), sizes.of("/other")) == (3, DEFAULT)
    sizes.teach(0.01, "/known", times=50)
    sizes.estimator.outran(sizes.arrive("/known"), 4)
    assert sizes.of("/known") == pytest.approx(0.2)
    sizes.teach(0.01, "/known")
    assert sizes.of("/known") == pytest.approx(0.01)


def test_a_name_stands_alone_if_it_is_busy_or_unlike_its_family():
    sizes, rng = Sizes(), Random(1)
    for turn in range(400):
        sizes.teach(0.01, f"/blog/{word(rng)}/")
        sizes.teach(0.01, "/blog/latest/")
        sizes.teach(2, "/blog/export/", times=turn % 100 == 50)
    assert set(sizes.table) == {"/blog/*/", "/blog/latest/", "/blog/export/"}
    assert sizes.of("/blog/export/") == 2 and sizes.of("/blog/unseen/") < 0.02
    assert not sizes.arrive("/blog/unheard-of/").guessed and sizes.arrive("/shop/cart").guessed


@pytest.mark.parametrize(
    "body",
    [b'{"params": {"steps": 5', b"[" * 60_000, gzip.compress(b"{}", mtime=0), b'{"a": "' + b"x" * 10**7 + b'"}'],
    ids=["broken", "nested", "compressed", "huge"],
)
def test_a_body_that_cannot_be_read_gets_its_routes_size(body):
    sizes = Sizes()
    sizes.accuracy(diffusion, Random(1), 250)
    assert 1 / 4 < sizes.of("/generate", body) / sizes.table["/generate"]["typical_size"] < 4


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.binary(), JSON)
def test_any_request_gives_few_and_finite_features(query, document):
    features = read_features(b"/1?" + query, json.dumps(document).encode())
    assert len(features) < 300 and all(abs(value) < 2**32 for value in features.values())


@pytest.mark.parametrize(
    "junk",
    [
        lambda rng: (f"/{word(rng)}/{word(rng)}/{word(rng)}", b""),
        lambda rng: (f"/thumb2?{word(rng)}={word(rng)}", b""),
        lambda rng: ("/chat", chat_body(text(rng, 9), **{word(rng): word(rng)})),
    ],
    ids=["paths", "query", "json"],
)
def test_endless_names_neither_grow_the_memory_nor_push_out_what_was_learned(junk, monkeypatch):
    monkeypatch.setattr(routes, "_MAX_YOUNG", 100)
    sizes, rng, held = Sizes(), Random(1), []
    sizes.accuracy(KINDS["thumbnail"], rng, 250)
    tracemalloc.start()
    try:
        for _ in range(4):
            for _ in range(1000):
                sizes.teach(rng.random(), *junk(rng))
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert held[-1] < held[0] + 100_000
    assert sizes.accuracy(KINDS["thumbnail"], rng, 20) >= 0.9
