"""Three requests, as many servers would log them."""

import gzip
import json
from datetime import UTC, datetime

import pytest

from sizewise.errors import UsageError
from sizewise.loadgen.traces import TraceOptions, examine_trace

STARTS, MS, EPOCH = [0, 2, 7], [3000, 1000, 2000], 1_750_000_000
COMBINED = '::1 - - [{clf}] "GET /a/{n}?q=1 HTTP/1.1" 200 9 "-" "curl"'
ENDED = COMBINED.replace("{clf}", "{clf_end}")
SPAN = '"name":"GET /a/{n}?q=1"'
FORMATS = {
    "nginx": ENDED + " {s}",
    "nginx, $msec first": ENDED + " {unix_end} {s}",
    "nginx, both times and a ratio": ENDED + ' {s} {s} "4.00"',
    "nginx, a second upstream": ENDED + ' ua="10.0.0.1:80, 10.0.0.2:80" urt="0.000, {s}" rt={s}',
    "gunicorn": ENDED + " {ms}ms",
    "traefik": COMBINED + ' 700{n} "web@file" "http://10.0.0.1:80" {ms}ms',
    "ingress-nginx": ENDED + " 88 {s} [web-80] [] 10.0.0.1:80 9 {s} 200 abc",
    "envoy": '[{iso}] "GET /a/{n}?q=1 HTTP/2" 200 - 77 9 {ms} - "-" "curl" "id" "shop" "10.0.0.1:80"',
    "haproxy, streaming": "::1:5 [{haproxy}] www app/a 0/0/0/0/{ms} 200 9 - - ---- 1/1/0/0/0 0/0 "
    '"GET /a/{n}?q=1 HTTP/1.1"',
    "alb": "h2 {iso_end} app/x ::1:5 10.0.0.1:80 0.000 {s} 0.000 200 200 1 9 "
    '"GET https://x:443/a/{n}?q=1 HTTP/2.0" "c"',
    "uwsgi": "[pid: 1] ::1 () [{ctime}] GET /a/{n}?q=1 => generated 9 bytes in {ms} msecs (HTTP/1.1 200) 2 headers",
    "logfmt": 'ts={iso} msg="a b=c" path=/a/{n}?q=1 duration={ms}ms',
    "pairs with semicolons": "time={iso};url=/a/{n}?q=1;latency_ms={ms}",
    "ltsv": "time:{iso_end}\treq:GET /a/{n}?q=1 HTTP/1.1\tstatus:200\trequest_time:{s}",
    "heroku": '{iso_end} heroku[router]: method=GET path="/a/{n}?q=1" dyno=web.1 service={ms}ms bytes=9',
    "lograge": "I, [{iso_end} #1]  INFO -- : path=/a/{n}?q=1 controller=A action=b duration={ms}.00 db=1.00",
    "caddy": '{{"ts":{unix_end},"request":{{"uri":"/a/{n}?q=1"}},"duration":{s},"size":9}}',
    "otlp": '{{"resourceSpans":[{{"scopeSpans":[{{"spans":[{{'
    + SPAN
    + ',"kind":2,"startTimeUnixNano":"{unix}000000000",'
    '"endTimeUnixNano":"{ns_end}"}}]}}]}}]}}',
    "start and end": '{{"path":"/a/{n}?q=1","started_at":"{iso}","finished_at":"{iso_end}","bytes":9}}',
}
ENVELOPES = {
    "bare": lambda line, end: line,
    "docker": lambda line, end: json.dumps({"log": line + "\n", "stream": "stdout", "time": end}),
    "cri, in two parts": lambda line, end: f"{end} stdout P {line[:30]}\n{end} stdout F {line[30:]}",
    "syslog": lambda line, end: f"Jun 15 15:06:40 edge web[7]: {line}",
}


def lines(template, envelope="bare"):
    for n, (start, ms) in enumerate(zip(STARTS, MS, strict=True)):
        began, ended = (datetime.fromtimestamp(EPOCH + start + after, UTC) for after in (0, ms / 1000))
        cells = {"n": n, "ms": ms, "s": f"{ms / 1000:.3f}", "unix": EPOCH + start, "ctime": began.ctime()}
        cells |= {"unix_end": f"{ended.timestamp():.3f}", "ns_end": int(ended.timestamp()) * 10**9}
        for suffix, moment in ("", began), ("_end", ended):
            cells |= {
                f"iso{suffix}": f"{moment:%Y-%m-%dT%H:%M:%S}.000Z",
                f"clf{suffix}": f"{moment:%d/%b/%Y:%T %z}",
            }
        yield ENVELOPES[envelope](template.format(**cells, haproxy=f"{began:%d/%b/%Y:%T}.000"), cells["iso_end"])


@pytest.fixture
def read(tmp_path):
    def write_and_read(*parts, **flags):
        (tmp_path / "log").write_text("\n".join(parts))
        return examine_trace(str(tmp_path / "log"), TraceOptions(**flags))

    return write_and_read


def check(reading):
    trace = reading.trace
    assert (list(trace.times), list(trace.sizes)) == (STARTS, [each / 1000 for each in MS])
    assert [trace.log.requests[row] for row in trace.rows] == [("GET", b"/a/%d?q=1" % n) for n in range(3)]


@pytest.mark.parametrize("envelope", ENVELOPES)
@pytest.mark.parametrize("name", FORMATS)
def test_each_format_in_each_envelope(read, name, envelope):
    check(reading := read(*lines(FORMATS[name], envelope)))
    assert not reading.skipped


def test_headers_and_documents(read):
    fields = "#Fields: date time cs-uri-stem cs-uri-query sc-win32-status time-taken"
    w3c = [line.replace("T", " ").replace(".000Z", "") for line in lines("{iso_end} /a/{n} q=1 0 {ms}")]
    check(read("#Software: x", fields, w3c[0], fields, *w3c[1:]))
    records = [json.loads(line) for line in lines(FORMATS["start and end"])]
    for document in (records, {"items": records}):
        for indent in (None, 2):
            check(read(json.dumps(document, indent=indent)))
    root = (
        '{{"spanID":"a","operationName":"/a/{n}?q=1","references":[],"startTime":{unix}000000,"duration":{ms}000}}'
    )
    spans = [json.loads(line) for line in lines(root)]
    child = {**spans[0], "references": [{"refType": "CHILD_OF"}], "note": "x" * 2**21}
    check(reading := read(json.dumps({"data": [{"spans": [child, *spans]}]})))
    assert reading.skipped.reasons == {"not a root span": 1}


def test_slurm_counts_no_step_as_a_job(read):
    rows = (f"{job}|4|2025-01-01T00:00:00|1-02:00:00" for job in ("7", "7.batch", "7.extern"))
    trace = read("JobID|AllocCPUS|Submit|Elapsed", *rows).trace
    assert (list(trace.sizes), list(trace.slots)) == ([93600], [4])


@pytest.mark.parametrize(
    ("template", "log_format"),
    [
        (COMBINED + " 120 300 {ms}000", r"%h %l %u %t \"%r\" %>s %b \"%{Referer}i\" \"%{User-Agent}i\" %I %O %D"),
        (COMBINED + " 5 {ms}", r'LogFormat "%h %l %u %t \"%r\" %>s %b \"%{Referer}i\" \"%{A}i\" %k %{ms}T" timed'),
        (ENDED + " {ms} 812", '%(h)s %(l)s %(u)s %(t)s "%(r)s" %(s)s %(b)s "%(f)s" "%({x-id}i)s" %(M)s %(p)s'),
        (
            ENDED + " 0.001 {s}",
            """log_format timed '$remote_addr - $remote_user [$time_local] "$request" $status $bytes_sent '
            '"$http_referer" "$http_user_agent" $upstream_connect_time ${request_time}';""",
        ),
    ],
)
def test_bare_numbers_are_shown_and_the_servers_own_format_settles_them(read, template, log_format):
    with pytest.raises(UsageError, match=r"added_1 is '.*added_2 is '.*--log-format"):
        read(*lines(template))
    check(read(*lines(template), log_format=log_format))


def test_any_field_can_be_named(read):
    check(read(*lines(COMBINED + " 120 {ms}"), size_column="added_2", size_unit=1e-3))
    check(read(*lines("{unix}|/a/{n}?q=1|{ms}"), log_format="$ts|$uri|$took", size_column="took", size_unit=1e-3))


def test_a_ratio_is_no_size_and_a_websocket_no_job(read):
    assert read(*lines(ENDED + ' "4.00"')).trace.counted == "bytes"
    socket = next(lines(ENDED + " 3600.000")).replace(" 200 ", " 101 ")
    check(reading := read(*lines(FORMATS["nginx"]), socket))
    assert len(reading.skipped) == 1


@pytest.mark.parametrize(("cell", "what"), [("{}", "a counter"), ("17500000{}.5", "Unix times")])
def test_what_cannot_be_a_size_is_refused(read, cell, what):
    with pytest.raises(UsageError, match=f"holds {what}"):
        read("time,duration_ms", *(f"{n},{cell.format(n)}" for n in range(10, 40)))


def test_rotated_files_are_one_log(tmp_path):
    oldest, older, newest = lines(FORMATS["nginx"])
    (tmp_path / "access.log").write_text(newest)
    (tmp_path / "access.log.1").write_text(older + "\n")
    (tmp_path / "access.log.2.gz").write_bytes(gzip.compress(oldest.encode()))
    (tmp_path / "access.log.3").touch()
    for paths in (str(tmp_path / "access.log*"), list(map(str, tmp_path.iterdir()))):
        check(examine_trace(paths, TraceOptions()))
