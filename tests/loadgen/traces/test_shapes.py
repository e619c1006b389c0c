"""Logs that no preset knows. In each, the requests take 10, 20 and 30 ms, and start a second apart."""

import json
import re
import shlex
from random import Random

import pytest

from sizewise.errors import UsageError
from sizewise.loadgen.traces import TraceOptions, examine_trace

SIZES = [0.01, 0.02, 0.03]
ISO, JSON = "2024-03-01T10:00:0{n}Z", '{{"time":"2024-03-01T10:00:0{n}Z","path":"/a","duration_ms":{ms}}}'
CLF = '::1 - - [01/Mar/2024:10:00:0{n} +0000] "GET /a HTTP/1.1" 200 5'
BY_SHAPE = {
    "bytes in size": '{{"time":"' + ISO + '","method":"GET","path":"/a","status":200,"size":700,"took_ms":{ms}}}',
    "bytes with a point": '{{"time":"' + ISO + '","status":200,"size":700.0,"took_ms":{ms}}}',
    "a space that does not break": ISO + " INFO GET /a 200 in {ms}\xa0ms",
    "compose": "web-1  | " + JSON,
    "a logger's prefix": "2024-03-01 10:00:0{n},123 INFO [app.access] " + JSON,
    "a prefix with no date": "INFO:access:" + JSON,
    "uwsgi": "[pid: 1|app: 0|req: 1/1] ::1 () [Fri Mar  1 10:00:0{n} 2024] "
    "GET /a => generated 5 bytes in {ms}000 micros (HTTP/1.1 200)",
    "start and end": '{{"EdgeStartTimestamp":170928720{n}000000000,"EdgeEndTimestamp":170928720{n}0{ms}000000}}',
    "envoy, streaming": "[" + ISO + '] "GET /a HTTP/2" 200 - 0 9 {ms} 4 "-" "curl" "id" "shop" "10.0.0.1:80"',
}
UNNAMED = {
    "gin": '[GIN] 2024/03/01 - 10:00:0{n} | 200 |   {ms}.000ms |  127.0.0.1 | GET      "/a"',
    "morgan's tiny, stamped": ISO + " GET /a 200 5 - {ms}.000 ms",
    "pino-http": '{{"level":30,"time":170928720{n}000,"req":{{"method":"GET","url":"/a"}},'
    '"res":{{"statusCode":200}},"responseTime":{ms}}}',
    "echo": '{{"time":"' + ISO + '","method":"GET","uri":"/a","status":200,"latency":{ms}000000,'
    '"latency_human":"{ms}ms","bytes_out":5}}',
    "asp.net core": "2024-03-01 10:00:0{n}.000 +00:00 [INF] HTTP GET /a responded 200 in {ms}.0000 ms",
    "phoenix": "2024-03-01 10:00:0{n}.000 request_id=F7 [info] Sent 200 in {ms}ms",
    "chi": '2024/03/01 10:00:0{n} "GET http://localhost/a HTTP/1.1" from [::1]:5 - 200 5B in {ms}ms',
    "azure front door": '{{"time":"' + ISO + '","properties":{{"httpMethod":"GET",'
    '"requestUri":"https://x/a","timeToFirstByte":"0.001","timeTaken":"0.0{ms}"}}}}',
    "aws api gateway": '{{"requestTimeEpoch":170928720{n}000,"httpMethod":"GET","path":"/a",'
    '"status":"200","responseLatency":"{ms}"}}',
    "aws lambda": ISO + " REPORT RequestId: 3f Duration: {ms}.00 ms Billed Duration: 100 ms Memory Size: 128 MB",
}
"""Written from what their makers document."""


def lines(template):
    return [template.format(n=n, ms=10 * n) for n in (1, 2, 3)]


@pytest.fixture
def read(tmp_path):
    def write_and_read(texts, **flags):
        (tmp_path / "log").write_text("\n".join(texts))
        return examine_trace(str(tmp_path / "log"), TraceOptions(**flags))

    return write_and_read


def is_right(reading):
    return list(reading.trace.sizes) == pytest.approx(SIZES, abs=1e-6) and list(
        reading.trace.times
    ) == pytest.approx([0, 1, 2], abs=0.03)


@pytest.mark.parametrize("name", BY_SHAPE)
def test_it_reads_with_no_flag(read, name):
    assert is_right(read(lines(BY_SHAPE[name])))


@pytest.mark.parametrize("name", UNNAMED)
def test_a_format_that_we_do_not_name_reads_or_its_hints_lead_there(read, name):
    def follow(flags, hints_left):
        try:
            return is_right(read(lines(UNNAMED[name]), **flags))
        except UsageError as error:
            print(name, flags, error)
            columns = [
                {"size_column": shlex.split(each)[0]} for each in re.findall(r"--size-column ('.*?')", str(error))
            ]
            units = [{"size_unit": each} for each in (1.0, 1e-3, 1e-6, 1e-9) if "--size-unit" in str(error)]
            return hints_left and any(follow(flags | each, hints_left - 1) for each in columns + units)

    assert follow({}, 2)


def test_w3c_fields_may_be_quoted(read):
    fields = "#Fields: date time cs-method cs-uri-stem cs(User-Agent) sc-status time-taken"
    assert is_right(read([fields, *lines('2024-03-01 10:00:0{n} GET /a "a b ""c"" d" 200 0.0{ms}')]))


def test_bytes_alone_are_a_count_and_our_own_sizes_are_still_times(read):
    assert read(lines('{{"time":"' + ISO + '","status":200,"size":{ms}}}')).trace.counted == "bytes"
    assert list(read(["arrival,size", "0,1", "1,2"]).trace.sizes) == [1, 2]


@pytest.mark.parametrize(("seconds", "stamp"), [("8889999", "end"), ("0101010", "start")])
def test_the_order_of_the_lines_tells_gunicorn_from_apache(read, seconds, stamp):
    texts = [
        f"{CLF.format(n=n)} {micros}" for n, micros in zip(seconds, [1100, 8_000_000] * 3 + [3000], strict=True)
    ]
    assert read(texts, size_unit=1e-6).stamp == stamp


def test_a_checkpointed_job_counts_once(read):
    rows = [f"1 0 0 {run} 1 -1 -1 1 -1 -1 {status} 1 1 1 1 1 -1 -1" for run, status in ((30, 1), (10, 2), (20, 3))]
    assert list(read(rows).trace.sizes) == [30]


def test_two_plausible_readings_are_both_shown(read):
    with pytest.raises(
        UsageError, match=r"--size-column 'took_ms' for '10', '20', '30'; or --size-column 'app_ms' for '7'"
    ):
        read(lines('{{"time":"' + ISO + '","took_ms":{ms},"app_ms":7}}'))


def made_up(rng):
    unit, scale = rng.choice([("ms", 1e3), ("us", 1e6), ("seconds", 1), ("ns", 1e9)])
    word = rng.choice(
        ["took", "duration", "latency", "elapsed", "response_time", "time_taken", "dur", "http.elapsed"]
    )
    in_name, stamp = rng.random() < 0.6, rng.choice(["time", "ts", "@timestamp", "when", "logged_at"])
    clock = rng.choice([ISO, "170928720{n}", "170928720{n}000", "2024-03-01T10:00:0{n}.250+01:00"])
    decoys = rng.sample(["size", "bytes", "pid", "port", "db_ms", "retries", "timeout_ms", "user_id"], 3)
    layout, prefix = (
        rng.choice(["json", "logfmt", "ltsv", ",", "\t", "|"]),
        rng.choice(["", "api-2 | ", "INFO web: "]),
    )
    order, rows = rng.random(), []
    for n, size in enumerate(SIZES, 1):
        number = f"{size * scale:.10g}"
        took = (f"{word}_{unit}", number) if in_name else (word, number + unit.replace("seconds", "s"))
        fields = [(stamp, clock.format(n=n)), took, ("path", "/a"), ("status", "200")]
        fields += [(name, str(rng.randrange(1, 5000))) for name in decoys]
        Random(order).shuffle(fields)
        rows.append(dict(fields))
    if layout == "json":
        return [prefix + json.dumps(row) for row in rows]
    if len(layout) == 1:
        return [layout.join(rows[0]), *(layout.join(row.values()) for row in rows)]
    between, sign, prefix = (" ", "=", prefix) if layout == "logfmt" else ("\t", ":", "")
    return [prefix + between.join(f"{name}{sign}{value}" for name, value in row.items()) for row in rows]


def test_made_up_formats_are_mostly_read_and_never_misread(read):
    refused = 0
    for seed in range(300):
        try:
            reading = read(texts := made_up(Random(seed)))
        except UsageError as error:
            print(texts[0], error)
            refused += 1
        else:
            assert reading.trace.times and is_right(reading), texts
    assert refused <= 30
