import pytest

from sizewise.config.settings import Settings
from sizewise.errors import UsageError
from sizewise.http.classifier import Classifier
from sizewise.http.exchange import RequestState
from sizewise.model.job import Job


def classify(client="192.0.2.1", headers=(), request="GET /", secret=b"", **settings):
    method, target = request.split()
    state = RequestState(Job(0, 1.0), method, target.encode(), headers, 0, client, client, False)
    Classifier(Settings(**settings), secret).classify(state)
    return state.job


def test_a_tenant_is_an_address_or_a_network_of_ipv6():
    names = [classify(each).tenant for each in ("192.0.2.1", "::ffff:192.0.2.1", "2001:db8::1", "2001:db8::2")]
    assert names[0] == names[1] != names[2] == names[3] != classify("2001:db8:0:1::1").tenant
    assert classify("2001:db8::1", show_tenants=True).tenant == "2001:db8::/64"
    assert classify(tenant="none").tenant == classify("192.0.2.2", tenant="none").tenant


@pytest.mark.parametrize(
    ("source", "header"), [("header:x-key", (b"X-Key", b"s3cret=")), ("cookie:id", (b"Cookie", b"a=1; id=s3cret="))]
)
def test_a_key_is_hashed_with_the_secret_and_weighed(source, header):
    given = {"headers": [header], "tenant": source, "tenant_weight": ("s3cret==3",)}
    job = classify(**given, secret=b"one")
    assert job.weight == 3 and "s3cret" not in job.tenant and len(job.tenant) == 12
    assert (
        job.tenant
        == classify("192.0.2.2", **given, secret=b"one").tenant
        != classify(**given, secret=b"two").tenant
    )
    assert classify(**given, show_tenants=True).tenant == "s3cret="
    assert classify(tenant=source, show_tenants=True).tenant == "192.0.2.1"


@pytest.mark.parametrize(
    ("request_", "priority"),
    [
        ("GET /checkout?a=1", 10),
        ("GET /checkout/x", 1),
        ("POST /export/a/b", 0.2),
        ("POST /%65xport/a", 0.2),
        ("GET /export/a", 1),
        ("GET /a[1]", 2),
    ],
)
def test_priorities(request_, priority):
    rules = "/checkout=10", "POST /export/*=0.2", "/a[1]=2", "/checkout=5"
    assert classify(request=request_, priority=rules).priority == priority


@pytest.mark.parametrize(
    "settings",
    [
        {"tenant": "ip"},
        {"priority": ("/a",)},
        {"priority": ("/a=0",)},
        {"priority": ("checkout=2",)},
        {"priority": ("/a?b=1=2",)},
        {"tenant_weight": ("s3cret=heavy",)},
        {"job_headers_from": ("proxy",)},
    ],
)
def test_a_mistake_names_its_flag_and_no_key(settings):
    with pytest.raises(UsageError, match=f"--{next(iter(settings)).replace('_', '-')} takes") as raised:
        classify(**settings)
    assert "s3cret" not in str(raised.value)
