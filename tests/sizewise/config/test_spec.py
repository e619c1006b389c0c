import math
from contextlib import suppress
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sizewise.config.setting_types import Time
from sizewise.config.spec import Spec
from sizewise.dispatcher.policies import POLICIES, make_policy
from sizewise.errors import UsageError
from sizewise.model.distributions import make_distribution
from sizewise.worker.schedulers import SCHEDULERS, make_scheduler
from tests.seeded import examples, generators

VALUES = [
    "0",
    "1",
    "2",
    "0.5",
    "5e-324",
    "1e-30",
    "1e30",
    "1e308",
    "9" * 15,
    "-1",
    "nan",
    "",
    "1,2",
    "true",
    "srpt",
]


@pytest.mark.parametrize(
    ("text", "spec"),
    [
        (" jsq ", Spec("jsq")),
        ("jsq: d = 2 ,g=1", Spec("jsq", {"d": "2", "g": "1"})),
        ("sita-e:cutoffs=1ms,10ms,g=2", Spec("sita-e", {"cutoffs": "1ms,10ms", "g": "2"})),
        ("my.module:Mine", Spec("my.module:Mine")),
        ("my.module:Mine:k=a:b", Spec("my.module:Mine", {"k": "a:b"})),
    ],
)
def test_parse(text, spec):
    assert Spec.parse(text) == spec


@pytest.mark.parametrize(("text", "message"), [("jsq:2", "not of the form"), ("jsq:d=1,d=2", "'d' twice")])
def test_bad_syntax(text, message):
    with pytest.raises(UsageError, match=message):
        Spec.parse(text)


def test_parameters_are_parsed_by_annotation_or_else_by_default():
    class Thing:
        def __init__(self, context, max_wait: Time, count=1, label="", **_):
            self.got = context, max_wait, count, label

    spec = Spec.parse("thing:max-wait=5ms,count=3,label=4")
    assert spec.build(Thing, context="given", unused=None).got == ("given", 0.005, 3, "4")


def test_an_annotation_that_cannot_be_read_is_our_error():
    class Thing:
        def __init__(self, count: "Missing" = 1): ...  # noqa: F821

    with pytest.raises(UsageError, match="annotations of Thing"):
        Spec("thing").build(Thing)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("no_such_module:Mine", "cannot load .* ModuleNotFoundError"),
        ("sizewise.dispatcher.policies:Mine", "cannot load .* AttributeError"),
        ("sizewise.dispatcher.policies:Policy", "not a complete subclass of Policy"),
        ("sizewise.dispatcher.policies:POLICIES", "not a complete subclass of Policy"),
    ],
)
def test_a_class_that_will_not_do_is_explained(text, message):
    with pytest.raises(UsageError, match=message):
        make_policy(text)


@examples(200)
@given(st.text() | st.text("aA:=, ."))
def test_any_text_gives_a_spec_or_our_error(text):
    with suppress(UsageError):
        assert text.strip().startswith(Spec.parse(text).name)


@examples(10)
@given(rng=generators)
def test_any_parameters_give_a_policy_or_a_scheduler_or_our_error(rng):
    keys = ["d", "g", "c", "load", "cutoffs", "cutoff", "gamma", "threshold", "limit", "max-wait", "order", "x3"]
    names = [*POLICIES, *(f"guarded-{name}" for name in POLICIES), *SCHEDULERS]
    for name in names * 10:
        try:
            (make_scheduler if name in SCHEDULERS else make_policy)(
                f"{name}:{rng.choice(keys)}={rng.choice(VALUES)}"
            )
        except UsageError as error:
            assert name.removeprefix("guarded-") in str(error)


@pytest.mark.parametrize(
    "template",
    [
        "const:size={}",
        "exp:mean={}",
        "uniform:min={},max={}",
        "erlang:k={},mean={}",
        "hyperexp:p={},mean1={},mean2={}",
        "bimodal:small={},large={},p={}",
        "pareto:alpha={},min={},max={}",
        "weibull:shape={},scale={}",
        "lognormal:mean={},sigma={}",
        "discrete:sizes={},weights={}",
    ],
)
def test_any_parameters_give_a_usable_distribution_or_our_error(template):
    rng = Random(1)
    for spec in sorted({template.format(*rng.choices(VALUES, k=3)) for _ in range(400)}):
        with suppress(UsageError):
            distribution = make_distribution(spec)
            assert 0 <= distribution.sample(rng) < math.inf, spec
            assert distribution.discretize(10).mean == pytest.approx(distribution.mean, rel=1e-3), spec
