"""gunicorn's settings, read as gunicorn reads them."""

from pathlib import Path

import pytest
from gunicorn.config import Config

from sizewise.config.gunicorn import HOOKS, read_config, validated
from sizewise.deploy.planning.gunicorn import translate
from sizewise.errors import UsageError


@pytest.mark.parametrize(
    ("config", "expected"),
    [
        ({"reload": "false"}, {}),
        ({"reload": "True"}, {"reload": True}),
        ({"keepalive": 620}, {"client_timeout": 620}),
        ({"keepalive": "2"}, {}),
        ({"workers": "3", "threads": 4}, {"processes": 12}),
        ({"workers": 3, "threads": 4, "worker_class": "uvicorn.workers.UvicornWorker"}, {"processes": 3}),
        ({"workers": 3, "worker_class": "gevent"}, {}),
        ({"chdir": "/srv", "certfile": "a.pem"}, {"chdir": Path("/srv"), "tls_cert": Path("/srv/a.pem")}),
        ({"proxy_protocol": True}, {"proxy_protocol": True, "trust_proxy": ("127.0.0.1", "::1")}),
    ],
)
def test_settings(config, expected):
    assert translate(config).settings == expected


@pytest.mark.parametrize("protection", [{"cert_reqs": 2, "ca_certs": "ca.pem"}, {"ciphers": "ECDHE+AESGCM"}])
def test_it_never_starts_without_a_protection_that_the_file_asks_for(protection):
    with pytest.raises(UsageError, match=next(iter(protection))):
        translate({"certfile": "a.pem", **protection})
    with pytest.raises(UsageError, match=next(iter(protection))):
        translate(protection, has_tls=True)


def test_a_file_may_import_from_the_project_but_not_patch_us(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "shop_settings.py").write_text("PORT = 81")
    (tmp_path / "a.py").write_text("from shop_settings import PORT")
    (tmp_path / "b.py").write_text("from gevent import monkey\nmonkey.patch_all()")
    assert read_config(tmp_path / "a.py")["PORT"] == 81
    with pytest.raises(UsageError, match="monkey patching"):
        read_config(tmp_path / "b.py")


VALUES = {"bind": "127.0.0.1:1", "loglevel": "info", "forwarded_allow_ips": "*", "worker_class": "gevent"}
VALUES |= {"raw_env": ["A=b"], "limit_request_line": 0, "limit_request_field_size": 0, "umask": 7}


@pytest.mark.parametrize("name", sorted(Config().settings.keys() - {*HOOKS, "config"}))
def test_each_of_gunicorns_settings_is_applied_or_listed_or_stops_the_start(name):
    try:
        found = translate({name: VALUES.get(name, "1")}, has_tls=True)
    except UsageError as error:
        assert name in str(error)
    else:
        assert found.settings or found.variables or [name] in found.ignored.values()


def test_gunicorn_reads_its_own_values():
    assert validated({"umask": "0o7", "reload": "False", "ours": "x"}) == {"umask": 7, "reload": False, "ours": "x"}
    with pytest.raises(UsageError, match="gunicorn refuses workers"):
        validated({"workers": -1})
