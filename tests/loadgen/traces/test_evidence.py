"""Whether a line is a request, and whether a number is a duration, needs evidence."""

import pytest

import sizewise

LTSV = "time:[01/Mar/2025:10:00:@@ +0000]\treq:GET /a HTTP/1.1\tstatus:200\tsize:2700\tapptime:0.020"
RAILS = """Started GET "/a" for 192.0.2.1 at 2025-03-01 10:00:@@ +0000
  User Load (0.4ms)  SELECT "users".* FROM "users" LIMIT 200
  Rendered a/b.html.erb (Duration: 1.1ms | Allocations: 20)
Completed 404 Not Found in 59ms (Views: 3.1ms | ActiveRecord: 0.4ms)"""
TAGGED = """[a-@@] Started GET "/a" for 192.0.2.1 at 2025-03-01 10:00:@@ +0000
[b-@@] Started GET "/b" for 192.0.2.1 at 2025-03-01 10:00:@@ +0000
[a-@@] Completed 200 OK in 59ms
[b-@@] Completed 200 OK in 59ms"""
GIN = '[GIN] 2025/03/01 - 10:00:@@ | 200 |         9m52s |       192.0.2.1 | POST     "/api/chat"'
OTHERS = '\ntime=2025-03-01T10:00:@@.000Z level=INFO source=a.go:6 msg="started in 1.26 seconds"\nloader: kv 0' * 3
ELB = (
    "2025-03-01T10:00:@@.945958Z my-lb 192.0.2.1:2817 10.0.0.1:80 0.000073 0.020 0.000057 200 200 0 29 "
    '"GET http://example.com:80/a HTTP/1.1" "curl/7.38.0" - -'
)
EVENTLET = (
    'api.log 2025-03-01 10:00:@@.008 2574 INFO shop.wsgi [req-1] 192.0.2.1 "GET /a HTTP/1.1" '
    "status: 200 len: 1893 time: 0.0200000"
)


def log(folder, entry):
    (file := folder / "log").write_text("".join(entry.replace("@@", f"{n:02}") + "\n" for n in range(40)))
    return file


@pytest.mark.parametrize(
    ("entry", "jobs", "size"),
    [
        *((LTSV, 40, 0.02), (RAILS, 40, 0.059), (TAGGED, 80, 0.059), (GIN, 40, 592), (GIN + OTHERS, 40, 592)),
        *((ELB, 40, 0.02), (EVENTLET, 40, 0.02)),
    ],
    ids=["ltsv", "rails", "tagged rails", "gin", "gin among others", "elb", "eventlet"],
)
def test_only_requests_count_and_each_has_its_duration(tmp_path, entry, jobs, size):
    records = sizewise.read_trace(log(tmp_path, entry)).records
    assert records["size"].tolist() == pytest.approx([size] * jobs)
    assert records["arrival"].max() - records["arrival"].min() == pytest.approx(39, abs=1)


def test_a_duration_with_no_unit_is_asked_about_and_the_hint_works(tmp_path):
    file = log(tmp_path, '2025-03-01 10:00:@@ INFO "GET /a" 200 took: 20.5')
    with pytest.raises(sizewise.SizewiseError, match="--size-unit"):
        sizewise.read_trace(file)
    assert sizewise.read_trace(file, size_unit="1ms").records["size"].tolist() == pytest.approx([0.0205] * 40)
