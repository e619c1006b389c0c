"""Every way of writing a trace gives the same jobs, or a message that says what to do."""

import gzip
import json
import random

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sizewise.errors import UsageError
from sizewise.loadgen.traces import TraceOptions, examine_trace, read_trace
from sizewise.loadgen.traces.lines import MAX_LINE

CLEAN = "time,size\n0,0.5\n2,1250.25\n90,3\n"
TIMES, SIZES = [0, 2, 90], [0.5, 1250.25, 3]
ACCESS = '::1 - - [10/Oct/2024:13:{} +0200] "GET /\\"a\\" HTTP/1.1" 200 {}\n'
HAPROXY = 'haproxy[3]: 10.0.0.1:9 [05/Aug/2024:00:{}] www app/a 1/2/3/0/{} 200 36 - - ---- "GET /"\n'
RECORDS = "format,setup,load,arrival,size,work,value,slots,worker,status,response,service\n"


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **flags):
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        return examine_trace(str(tmp_path / "log"), TraceOptions(**flags))

    return write_and_read


def with_times(*times):
    return "time;size\n" + "".join(f"{time};{size}\n" for time, size in zip(times, SIZES, strict=True))


def access_log(*tails):
    return "".join(map(ACCESS.format, ("00:00", "00:02", "01:30"), tails))


def ended_log(*tails):
    """nginx stamps a request's end."""
    return "".join(map(ACCESS.format, ("00:00.500", "20:52.250", "01:33"), tails))


def json_lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def our_log(time, work, version=1):
    return {"format": version, "time": time, "size": 9, "value": 1.0, "slots": 1, "service": 7, "work": work}


SAME = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "gzipped utf-16": gzip.compress(CLEAN.encode("utf-16")),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "cp1252": "time,size (µs),où\n0,5e5,é\n2,1250250000,€\n90,3e6,à\n".encode("cp1252"),
    "cp1251": ("Отчёт\n" + CLEAN).encode("cp1251"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": "time;size\n0;0,5\n2;1.250,25\n90;3\n",
    "spaced thousands": "sep=;\ntime;size\n0;0,5\n2;1\u00a0250,25\n90;3\n",
    "quoted": '"time", "size"\n"0","0.5"\n"2", "1,250.25"\n"90","3"\n',
    "header spelling": " Arrival Time , SIZE \n0, 0.5\n2, 1250.25\n90, 3\n",
    "title": "Size and time, by request\nExported,2024-01-01\n\n" + CLEAN,
    "empty rows": "\n,\ntime,size\n0,0.5\n\n,\n2,1250.25\n  \n90,3\n\n",
    "trailing delimiters": "time,size\n0,0.5,\n2,1250.25,\n90,3,\n",
    "out of order": "time,size\n190,3\n100,0.5\n102,1250.25\n",
    "cell of two lines": 'time,note,size\n0,"a,\n1,b",0.5\n2,,1250.25\n90,,3\n',
    "stray quote": 'time,size,note\n0,0.5,"a\n2,1250.25,b\n90,3,c\n',
    "units in names": "time_ms,serviceTimeMs\n0,500\n2000,1250250\n90000,3000\n",
    "units in cells": "time,duration\n0s,500ms\n2s,0:20:50.25\n1.5m,3 s\n",
    "iso": with_times("2024-01-01 00:00:00.1234567", "2024-01-01T00:00:02.123456", "2024-01-01T00:01:30.123456"),
    "zones": with_times("2024-01-01T00:00Z", "2024-01-01T02:00:02+02:00", "2023-12-31 19:01:30 -0500"),
    "unix": with_times(1700000000, 1700000002.0, 1700000090),
    "unix ms": with_times(1700000000000, 1700000002000, 1700000090000),
    "unix ns": with_times(17 * 10**17, 17 * 10**17 + 2 * 10**9, 17 * 10**17 + 90 * 10**9),
    "compact": with_times(20240101235930, 20240101235932, 20240102000100),
    "day first": with_times("12/01/2024 23:59:30", "12/01/2024 23:59:32", "13/01/2024 00:01"),
    "month first": with_times("1/12/24 11:59:30 PM", "1/12/24 11:59:32 PM", "1/13/24 12:01 AM"),
    "one day": with_times("01/02/2024 10:00:00", "01/02/2024 10:00:02", "01/02/2024 10:01:30"),
    "dotted": with_times("01.02.2024 23:59:30", "01.02.2024 23:59:32", "02.02.2024 00:01:00"),
    "named months": with_times("Feb 1, 2024 9:00", "1 February 2024 9:00:02", "Thu, 01 Feb 2024 09:01:30 GMT"),
    "date apart": "Date,Time,size\n1.1.2024,23:59:30,.5\n1.1.2024,23:59:32,1250.25\n2.1.2024,0:01:00,3\n",
    "jsonl": json_lines({"ts": 0, "size": "500ms"}, {"size": 1250.25, "ts": 2}, {"ts": "90", "size": 3}),
    "haproxy": "".join(map(HAPROXY.format, ("01:30.5", "00:00.5", "00:02.5"), (3006, 506, 1250256))),
    "nginx": ended_log('1 "-" "a 7" 0.500', '1 "-" "b" 1250.250', '1 "-" "c" 3.000'),
    "nginx keys": ended_log('1 "-" "a" rt=0.500 urt="0.1"', '1 "-" "b" rt=1250.250', '1 "-" "c" rt=3.000'),
    "our log": json_lines(*(our_log(1.7e9 + time, size) for time, size in zip(TIMES, SIZES, strict=True))),
    "our records, saved again": RECORDS.upper()
    + "".join(f"1.0,a/b,0.8,{TIMES[i]},9,{SIZES[i]},1.0,1.0,w,200,8,7\n" for i in range(3)),
    "our records": RECORDS + "".join(f"1,a/b,0.8,{TIMES[i]},9,{SIZES[i]},1,1,w,200,8,7\n" for i in (0, 2, 1)),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_jobs(read, form):
    reading = read(SAME[form])
    assert list(reading.trace.times) == pytest.approx(TIMES, abs=1e-5)
    assert list(reading.trace.sizes) == SIZES
    assert not reading.skipped
    assert not reading.trace.relative


AMBIGUOUS = {
    "--size-unit": ("time,latency\n0,500\n2,1250250\n90,3000\n", {"size_unit": 1e-3}),
    "--size-unit, such": (access_log("1 500000", "1 1250250000", "1 3000000"), {"size_unit": 1e-6}),
    "choose with --size-column": (
        "time,service_s,latency_s\n0,0.5,1\n2,1250.25,1\n90,3,1\n",
        {"size_column": "Service S"},
    ),
    "'size#2', 'size#3'": ("time,size,size\n0,1,0.5\n2,1,1250.25\n90,1,3\n", {"size_column": "3"}),
    "name it with --size-column": (
        "0,0.5\n2,1250.25\n90,3\n",
        {"time_column": "1", "size_column": "2", "size_unit": 1},
    ),
    "--time-column": ("ts,time,size\n0,5,0.5\n2,5,1250.25\n90,5,3\n", {"time_column": "ts"}),
    "--date-order": (
        with_times("01/02/2024 23:59:30", "01/02/2024 23:59:32", "01/03/2024 00:01"),
        {"date_order": "month-first"},
    ),
    "--decimal": ('time,size_ms\n0,500\n2,1250250\n90,"3,000"\n', {"decimal": "point"}),
    "--time-unit": (with_times(*(45000.5 + time / 86400 for time in TIMES)), {"time_unit": 86400}),
}


@pytest.mark.parametrize("message", AMBIGUOUS)
def test_an_ambiguity_names_the_flag_that_settles_it(read, message):
    content, flags = AMBIGUOUS[message]
    with pytest.raises(UsageError, match=message):
        read(content)
    trace = read(content, **flags).trace
    assert list(trace.times) == pytest.approx(TIMES, abs=1e-5)
    assert list(trace.sizes) == SIZES


REFUSED = {
    "empty": (b"\xef\xbb\xbf \r\n", "it is empty"),
    "header alone": ("time,size\n", "no jobs"),
    "no good row": ("time,size\n0,x\n", "first line 2 .bad size"),
    "binary": (random.Random(1).randbytes(2000), "binary"),
    "gzipped binary": (gzip.compress(bytes(5000)), "binary"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-9], "cut short"),
    "long line": (CLEAN + "1" * (MAX_LINE + 1), "line 5 is longer than 1,048,576"),
    "gzipped long line": (gzip.compress(b"1" * 2**20) * 1000, "line 1 is longer"),
    "broken json": ('[\n{"size": 1,\n"time": 2', "json is broken"),
    "newer log": (json_lines(our_log(1, 1), our_log(2, 1, version=2)), "line 2 is in format 2"),
    "newer records": ("format,setup,cost\n2,jsq/ps,1\n", "upgrade"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_what_cannot_be_read_is_one_clear_line(read, form):
    content, message = REFUSED[form]
    with pytest.raises(UsageError, match=message) as error:
        read(content)
    assert "\n" not in str(error.value)


def test_a_missing_file_or_column_is_named(read, tmp_path):
    with pytest.raises(UsageError, match="absent': no such file"):
        read_trace(str(tmp_path / "absent"), TraceOptions())
    with pytest.raises(UsageError, match="--size-column takes one of 'time', 'size', not 'cost'"):
        read(CLEAN, size_column="cost")


def test_the_format_flag_overrides_detection(read):
    with pytest.raises(UsageError, match="no jobs as haproxy"):
        read(CLEAN, format="haproxy")


def test_every_bad_row_is_counted_and_the_first_is_named(tmp_path, read, capsys):
    reading = read(CLEAN + "\n3,\n4,-2\n5,inf\n6,1,5\nsoon,1\n,1\ntime,size\n")
    assert list(reading.trace.sizes) == SIZES
    counts = {"no size": 1, "bad size": 3, "more cells than columns": 1, "bad time": 1, "no time": 1}
    assert reading.skipped.reasons == counts
    read_trace(str(tmp_path / "log"), TraceOptions())
    [warning] = capsys.readouterr().err.splitlines()
    assert warning.startswith("warning: ")
    assert warning.endswith("skipped 7 lines, first line 6 (no size): '3,'")


@pytest.mark.parametrize(
    ("form", "line", "reason"),
    [
        ("haproxy", HAPROXY.format("00:01.0", 9).replace("/0/", "/-1/"), "no size"),
        ("haproxy", "haproxy[3]: Proxy www started.\n", "not an HTTP log line"),
        ("our log", json_lines(our_log(1.7e9, None)), "no size"),
        ("jsonl", '{"ts": 3, "si', "not a JSON object"),
        ("nginx", ACCESS.format("00:01", 5), "no size"),
        ("unix", "0;1\n", "bad time"),
        ("day first", "01/14/2024 00:00;1\n", "bad time"),
    ],
)
def test_a_line_that_is_no_job_is_skipped(read, form, line, reason):
    reading = read(SAME[form] + line)
    assert list(reading.trace.sizes) == SIZES
    assert reading.skipped.reasons == {reason: 1}


def test_equal_times_keep_the_order_of_the_file_and_each_job_its_slots_and_value(read):
    trace = read("time,size,slots,value\n5,3,4,\n5,1,2,10\n1,2,,0.5\n6,1,1.5,1\n").trace
    assert list(zip(trace.times, trace.sizes, trace.slots, trace.values, strict=True)) == [
        (0, 2, 1, 0.5),
        (4, 3, 4, 1),
        (4, 1, 2, 10),
    ]


def test_swf_has_slots_and_keeps_jobs_of_size_0(read):
    jobs = ["1 0 -1 60 8 -1 -1 4", "2 5 -1 0 -1 -1 -1 2", "3 6 -1 -1 1 -1 -1 1"]
    reading = read("; Version: 2.2\n" + "".join(job + " -1" * 10 + "\n" for job in jobs))
    assert (list(reading.trace.sizes), list(reading.trace.slots)) == ([60, 0], [8, 2])
    assert len(reading.skipped) == 1


@pytest.mark.parametrize("content", [access_log(10, "-", 30), "InputTokens,OutputTokens\n1,10\n1,0\n1,30\n"])
def test_counts_are_relative_until_given_a_unit(read, content):
    counted, timed = read(content).trace, read(content, size_unit=0.1).trace
    assert (list(counted.sizes), counted.relative) == ([10, 0, 30], True)
    assert (list(timed.sizes), timed.relative) == ([1, 0, 3], False)


def test_sizes_alone_make_a_trace_with_no_times(read):
    trace = read("size\n0,5\n1,5\n").trace
    assert (list(trace.sizes), trace.times, trace.rate) == ([0.5, 1.5], None, 0)


def test_a_nested_key_is_a_column(read):
    assert list(read('{"usage": {"ms": 20}}', size_column="usage.ms").trace.sizes) == [0.02]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], deadline=None, derandomize=True)
@given(st.sampled_from(list(SAME)), st.integers(0, 200), st.text('0123456789-+.,;:e"\t\n /{}[TZ\0²', max_size=9))
def test_a_damaged_file_gives_sound_jobs_or_a_usage_error(read, form, position, damage):
    content = SAME[form].encode() if isinstance(SAME[form], str) else SAME[form]
    try:
        trace = read(content[:position] + damage.encode() + content[position:]).trace
    except UsageError as error:
        assert str(error).isprintable()
    else:
        assert all(0 <= size <= 1e25 for size in trace.sizes)
        assert list(trace.times or []) == sorted(trace.times or [])
