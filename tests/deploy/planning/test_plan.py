import re
from pathlib import Path

import pytest

from sizewise.deploy.check import check
from sizewise.deploy.planning.plan import Shape, make_plan
from sizewise.errors import UsageError

EXAMPLES = sorted((Path(__file__).parents[3] / "examples/clusters").glob("*.toml"))
TWO_GROUPS = "[[workers]]\ncount = 2\nspeed = 0.25\n[[workers]]\nslots = 2\nscheduler = 'ps'"


@pytest.fixture
def plan(tmp_path, monkeypatch):
    monkeypatch.delenv("SIZEWISE_SECRET", raising=False)

    def make(text=None, flags=(), cores=2, monitored=False, **shape):
        path = tmp_path / "cluster.toml"
        path.write_text(f"format = 1\n{text}")
        return make_plan(
            None if text is None else path, Shape(**shape), dict(flags), monitored=monitored, cores=cores
        )

    return make


def speeds(plan):
    return [worker.speed for worker in plan.layout.workers]


def test_the_default_is_four_workers_behind_port_8080_with_no_admin_port(plan):
    layout = plan().layout
    assert [str(each.listen) for each in layout.dispatchers] == ["127.0.0.1:8080"]
    assert [each.admin for each in (*layout.dispatchers, *layout.workers)] == [None] * 5


def test_monitoring_adds_admin_ports_and_keeps_those_that_are_named(plan):
    layout = plan("[dispatchers]\ncount = 2\nadmin = 8180", monitored=True, workers=1).layout
    assert [each.admin.port for each in (*layout.dispatchers, *layout.workers)] == [8180, 8181, 0]


@pytest.mark.parametrize(
    ("cores", "shape", "fitted"),
    [
        (1, {}, 0.12),
        (2, {}, 0.25),
        (2, {"workers": 10}, 0.1),
        (4, {"workers": 3, "slots": 3}, 0.33),
        (5, {}, None),
        (1, {"task": "timer"}, None),
        (1, {"command": "cat"}, None),
        (1, {"speed": (1.0,)}, None),
    ],
)
def test_cpu_workers_are_slowed_to_fit(plan, cores, shape, fitted):
    made = plan(cores=cores, **shape)
    assert made.fitted == fitted
    assert set(speeds(made)) == {fitted or 1}


def test_workers_without_a_speed_share_what_the_others_leave(plan):
    assert speeds(plan(TWO_GROUPS)) == [0.25, 0.25, 0.25]
    assert speeds(plan(TWO_GROUPS, cores=3)) == [0.25, 0.25, 0.75]


def test_flags_override_the_file_even_with_a_default_value(plan):
    text = f"[dispatchers]\nlisten = '0.0.0.0:80'\npolicy = 'jsq'\ntimeout = 1\nretries = 5\n{TWO_GROUPS}"
    flags = {"policy": "lwl", "timeout": 600.0, "max_body": 9}
    made = plan(text, flags, port=7000, dispatchers=2, scheduler="srpt", speed=(2.0, 1.0))
    assert [(str(d.listen), d.policy, d.timeout, d.retries) for d in made.layout.dispatchers] == [
        ("0.0.0.0:7000", "lwl", 600, 5),
        ("0.0.0.0:7001", "lwl", 600, 5),
    ]
    assert [(w.scheduler, w.speed, w.slots, w.max_body) for w in made.layout.workers] == [
        ("srpt", 2, 1, 9),
        ("srpt", 1, 1, 9),
        ("srpt", 2, 2, 9),
    ]


def test_a_task_is_looked_for_from_where_it_was_named(plan, tmp_path):
    assert plan("[[workers]]\nwsgi = 'app:app'").layout.folder == tmp_path
    layout = plan("[[workers]]\nwsgi = 'app:app'", command="cat").layout
    assert (layout.folder, layout.workers[0].wsgi, layout.workers[0].command) == (None, None, "cat")


def test_backends_take_the_place_of_workers(plan):
    assert plan("[dispatchers]\nbackend = 'http://127.0.0.1:1'").layout.workers == ()
    assert plan(TWO_GROUPS, {"backend": ("http://127.0.0.1:1",)}).layout.workers == ()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("[dispatchers]\npolicy = 'best'", {}, "cluster.toml: [dispatchers]: unknown policy 'best'"),
        ("[[workers]]\nscheduler = 'x'", {}, "cluster.toml: [[workers]] group 1: unknown scheduler 'x'"),
        ("[[workers]]", {"scheduler": "x"}, "group 1 with the flags: unknown scheduler 'x'"),
        ("[[workers]]\ntask = 'cpu'\nwsgi = 'a:b'", {}, "give only one of"),
        ("[[workers]]\nsecret-file = 'gone'", {}, "secret-file takes a file to read"),
        ("[[workers]]\nsecret-file = 'cluster.toml'", {}, "secret-file is needed by both"),
        ("[dispatchers]\nupstream-ca = 'cluster.toml'", {}, "TLS on links needs both"),
        ("[dispatchers]\nbackend = 'http://a'\n[[workers]]", {}, "backend takes the place of workers"),
        ("[dispatchers]\ncount = 2\nadmin = 8081", {}, "127.0.0.1:8081 is used twice, for admin and listen"),
        (TWO_GROUPS, {"workers": 3}, "--workers cannot say which of the file's 2 groups"),
        (None, {"flags": {"worker": ("4",)}}, "did you mean --workers 4"),
        (None, {"workers": 1, "speed": (1.0, 2.0)}, "--speed lists 2 speeds for 1 workers"),
        (None, {"flags": {"backend": ("http://a",)}, "slots": 2}, "--slots is for local workers"),
    ],
)
def test_what_cannot_work_is_refused(plan, text, options, message):
    with pytest.raises(UsageError, match=re.escape(message)):
        plan(text, **options)


def test_check_passes_the_examples_and_describes_them(capsys):
    for example in EXAMPLES:
        check(example)
    said = capsys.readouterr().out
    assert said.count("is valid") == len(EXAMPLES) > 0
    assert "2 dispatchers: guarded-least-delay\n10 workers: srpt, cpu task, speed 0.1, 1 slot\n" in said


@pytest.mark.parametrize(
    ("cores", "shape", "slots"),
    [
        (2, {}, [2]),
        (40, {}, [14, 14, 14]),
        (8, {"workers": 2}, [4, 4]),
        (2, {"workers": 4}, [1, 1, 1, 1]),
        (8, {"slots": 4}, [4]),
        (8, {"processes": 3}, [3]),
    ],
)
def test_the_users_code_gets_a_slot_for_each_core(plan, cores, shape, slots):
    assert [each.slots for each in plan(cores=cores, wsgi="app:app", **shape).layout.workers] == slots
