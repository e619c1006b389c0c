import re
from dataclasses import fields
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sizewise.config.address import Address
from sizewise.config.clusterfile import dispatcher_file, dispatcher_settings, key_of, read_cluster_file
from sizewise.config.settings import DispatcherSettings
from sizewise.errors import UsageError

SAMPLE = """\
# Größe
format = 1

[dispatchers]
count = 2
listen = 8080
policy = "jsq:d=2"
timeout = "250ms"
max-body = "1MiB"
ignore-job-headers = true
secret-file = "keys/secret"
access-log = "access.jsonl"
worker = ["dns:far:9000"]

[[workers]]
count = 3
listen = "0.0.0.0:9000"
admin = 0
speed = 0.5

[[workers]]
slots = 4
"""


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / "cluster.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def test_values_are_read_as_flags_are_and_paths_start_from_the_file(file, tmp_path):
    dispatchers = read_cluster_file(file(SAMPLE)).dispatchers
    assert dispatchers.count == 2
    assert dispatchers.given == {
        "listen": Address("127.0.0.1", 8080),
        "policy": "jsq:d=2",
        "timeout": 0.25,
        "max_body": 2**20,
        "ignore_job_headers": True,
        "secret_file": tmp_path / "keys/secret",
        "access_log": str(tmp_path / "access.jsonl"),
        "worker": ("dns:far:9000",),
    }


def test_fixed_ports_count_up_and_port_0_stays(file):
    first, second = read_cluster_file(file(SAMPLE)).workers
    assert [(each["listen"].port, each["admin"].port) for each in first.members()] == [
        (9000, 0),
        (9001, 0),
        (9002, 0),
    ]
    assert list(second.members()) == [{"slots": 4}]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_marks_encodings_and_line_ends_change_nothing(file, encoding, newline):
    plain = read_cluster_file(file(SAMPLE))
    assert read_cluster_file(file(SAMPLE.replace("\n", newline).encode(encoding))) == plain


def test_a_lone_dispatcher_finds_the_workers_that_have_fixed_ports(file):
    found = dispatcher_settings(file(SAMPLE), {"timeout": 600.0})
    assert found.worker == ("dns:far:9000", "127.0.0.1:9000", "127.0.0.1:9001", "127.0.0.1:9002")
    assert (found.policy, found.timeout) == ("jsq:d=2", 600.0)


def test_a_backend_flag_replaces_the_files_workers(file):
    found = dispatcher_settings(file(SAMPLE), {"backend": ("http://app",)})
    assert (found.worker, found.backend) == ((), ("http://app",))


def test_written_settings_read_back_the_same(file):
    defaults = {each.name: each.default for each in fields(DispatcherSettings)}
    awkward = {
        "policy": 'a"b\\c\n[x]\x7fé😀',
        "worker": ("[::1]:1", "b:2"),
        "timeout": 1e-05,
        "tls_key": Path("/k y"),
    }
    written = DispatcherSettings(**{**defaults, **awkward})
    assert dispatcher_settings(file(dispatcher_file(written.given)), {}) == written


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "format takes 1"),
        ("format = true", "format takes 1"),
        ("format = 2\nnovelty = 1", "format 2 needs a newer Sizewise"),
        ("format = 1\npolicy = 'jsq'", "unknown key 'policy'; the file takes format, [dispatchers] and"),
        ("format = 1\n[workers]", "workers takes groups, each headed [[workers]]"),
        ("format = 1\n[[dispatchers]]", "dispatchers takes one table"),
        ("format = 1\n[dispatchers]\ntimeout = 5s", "(at line 3, column 12); text and units need quotes"),
        (
            "format = 1\n[dispatchers]\nmax_body = 1",
            "[dispatchers]: unknown key 'max_body'; did you mean max-body?",
        ),
        (
            "format = 1\n[dispatchers]\ncolour = 1",
            "unknown key 'colour'; the keys are access-log, access-log-format, admin,",
        ),
        ("format = 1\n[dispatchers]\nspeed = 1", "unknown key 'speed'; it belongs under [[workers]]"),
        ("format = 1\n[dispatchers]\ntimeout = 'soon'", "timeout takes a time above 0"),
        ("format = 1\n[dispatchers]\nworker = [9000]", "worker takes text in quotes, not '9000'"),
        ("format = 1\n[[workers]]\n[[workers]]\nspeed = nan", "[[workers]] group 2: speed takes a number above 0"),
        ("format = 1\n[[workers]]\ncount = 0", "count takes a whole number from 1 to 1000, not '0'"),
        ("format = 1\n[[workers]]\nslots = true", "slots takes a whole number, 1 or more, not 'true'"),
        ("format = 1\n[[workers]]\ntask = 'gpu'", "task takes one of cpu, timer, not 'gpu'"),
        ("format = 1\n[[workers]]\ncommand = ['ls']", "command takes text in quotes"),
        ('format = 1\n[[workers]]\ncommand = "a\\u0000"', "command takes text in quotes"),
        ("format = 1\n[[workers]]\ncount = 2\nlisten = 65535", "leaves no room for 2 ports"),
        (b"format = 1\n# Gr\xf6\xdfe", "line 2 is not UTF-8"),
        pytest.param("format = " + "[" * 5000, "is not TOML", id="nested"),
        pytest.param("format = " + "1" * 5000, "is not TOML", id="long number"),
    ],
)
def test_an_error_names_the_file_the_key_and_what_it_takes(file, content, message):
    path = file(content)
    with pytest.raises(UsageError, match=f"^{re.escape(str(path))}.*{re.escape(message)}"):
        dispatcher_settings(path, {})


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(UsageError, match=r"cannot read .*gone\.toml: No such file"):
        read_cluster_file(tmp_path / "gone.toml")


@settings(derandomize=True, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([each.name for each in fields(DispatcherSettings)]),
    st.sampled_from(
        ["-1", "0", "1e400", "inf", "true", "''", "'x'", "[]", "[[1]]", "{a=1}", "2020-01-01", "07:00:00"]
    ),
)
def test_any_value_is_taken_or_refused_by_its_key(file, name, value):
    try:
        read = read_cluster_file(file(f"format = 1\n[dispatchers]\n{key_of(name)} = {value}"))
    except UsageError as error:
        assert f"[dispatchers]: {key_of(name)} takes " in str(error)
    else:
        assert list(read.dispatchers.given) == [name]
