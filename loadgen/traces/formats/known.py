"""The formats that are known by name. To add one, add a row.

`LINES` has those whose fields go by position, each as a template in the manner of nginx's `log_format`. `DIALECTS`
says what the columns mean, whether they came from such a template, a header, JSON or `key=value`.
"""

from sizewise.loadgen.traces.table import Meaning

_COMBINED = '[$time] "$request" $status $bytes "$referer" "$agent"'
_ENVOY = '$bytes_received $bytes_sent $duration $upstream_service_time "$forwarded" "$agent" "$id" "$authority"'
_HAPROXY = "[$time] $frontend $server"
_AWS = (
    "$time $balancer $client $server $request_processing_time $target_processing_time $response_processing_time"
    ' $status $target_status $bytes_received $bytes "$request"'
)

LINES = {
    "haproxy": _HAPROXY + " $Tq/$Tw/$Tc/$Tr/$Ta $status $bytes $rest",
    "haproxy tcp": _HAPROXY + " $Tw/$Tc/$Tt $bytes $ending $connections $queues",
    "ingress-nginx": _COMBINED + " $request_length $request_time [$upstream_name] [$other_name] $upstream_addr"
    " $upstream_response_length $upstream_response_time $upstream_status",
    "traefik": _COMBINED + ' $request_count "$router" "$server" ${duration}ms',
    "istio": '[$start_time] "$request" $status $flags $details $ending "$failure" ' + _ENVOY + ' "$upstream_host"',
    "envoy": '[$start_time] "$request" $status $flags ' + _ENVOY + ' "$upstream_host"',
    "aws alb": "$alb_type " + _AWS,
    "aws elb": _AWS,
    "uwsgi": "[$ctime] $method $target => generated $bytes bytes in $msecs msecs ($protocol $status)",
}

_NGINX = Meaning(
    roles={
        "size": "upstream_response_time urt request_time rt",
        "total": "request_time rt",
        "time": "msec time_iso8601 time_local",
    },
    units={1.0: "upstream_response_time urt upstream_header_time uht request_time rt"},
    stamp="end",
)
_ENVOYS = Meaning(
    roles={"size": "duration", "total": "duration", "time": "start_time"},  # The upstream's time ends at the head.
    units={1e-3: "upstream_service_time duration"},
    stamp="start",
)

DIALECTS: dict[str, tuple[str, Meaning]] = {
    # The columns that give a format away: its name, and its meaning. The first that fits is taken.
    "Tq Tr Ta": (
        "haproxy",
        Meaning(
            roles={"size": "Ta", "total": "Ta"},
            units={1e-3: "Tq Tw Tc Tr Ta"},
            stamp="start",
            less=("Tq", "Tw", "Tc"),
            only=("Tr", r"\d+", "no size"),
        ),
    ),
    "Tw Tt": (
        "haproxy tcp",
        Meaning(roles={"size": "Tt", "total": "Tt"}, units={1e-3: "Tw Tc Tt"}, stamp="start", less=("Tw", "Tc")),
    ),
    "upstream_service_time": ("envoy", _ENVOYS),
    "response_flags duration": ("envoy", _ENVOYS),
    "request_count router": ("traefik", Meaning(units={1e-3: "duration"}, stamp="start")),
    "Duration StartUTC": (
        "traefik",
        Meaning(
            roles={
                "size": "OriginDuration Duration",
                "total": "Duration",
                "time": "StartUTC",
                "status": "DownstreamStatus",
            },
            units={1e-9: "OriginDuration Duration Overhead"},
            stamp="start",
        ),
    ),
    "apptime": (
        "ltsv",
        Meaning(roles={"size": "apptime reqtime", "total": "reqtime"}, units={1.0: "apptime reqtime"}, stamp="end"),
    ),
    "request.uri duration": ("caddy", Meaning(roles={"size": "duration"}, units={1.0: "duration"}, stamp="end")),
    "target_processing_time": (
        "aws alb",
        Meaning(roles={"size": "target_processing_time"}, units={1.0: "target_processing_time"}, stamp="end"),
    ),
    "x-edge-location time-taken": ("cloudfront", Meaning(units={1.0: "time-taken"}, stamp="end")),
    "sc-win32-status time-taken": ("iis", Meaning(units={1e-3: "time-taken"}, stamp="end")),
    "cs-uri-stem": ("w3c", Meaning(stamp="end")),
    "httpRequest.latency": (
        "google cloud",
        Meaning(roles={"size": "httpRequest.latency", "time": "timestamp"}, stamp="start"),
    ),
    "ctime msecs": (
        "uwsgi",
        Meaning(roles={"size": "msecs", "time": "ctime"}, units={1e-3: "msecs"}, stamp="start"),
    ),
    "controller action duration": ("lograge", Meaning(units={1e-3: "duration view db"}, stamp="end")),
    "startTimeUnixNano": (
        "otlp",
        Meaning(
            roles={"time": "startTimeUnixNano", "end": "endTimeUnixNano", "target": "url.path http.target name"},
            only=("kind", "2|SPAN_KIND_SERVER", "not a server's span"),
        ),
    ),
    "spanID operationName": (
        "jaeger",
        Meaning(
            roles={"time": "startTime", "target": "url.path http.target operationName"},
            units={1e-6: "duration startTime"},
            only=("references", "", "not a root span"),
        ),
    ),
    "traceId kind timestamp duration": (
        "zipkin",
        Meaning(
            roles={"target": "tags.http.path name"},
            units={1e-6: "duration timestamp"},
            only=("kind", "SERVER", "not a server's span"),
        ),
    ),
    "JobID Elapsed": (
        "sacct",
        Meaning(
            roles={"size": "Elapsed", "time": "Submit Start", "slots": "AllocCPUS NCPUS"},
            only=("JobID", "[^.]+", "a step of a job"),
            waits=False,
        ),
    ),
    "requested_processors": (
        "swf",
        Meaning(
            roles={"time": "submit", "size": "run", "slots": "processors"},
            units={1.0: "submit wait run cpu requested"},
            only=("ending", "(?![234]$).*", "a part of a job that has a line of its own"),
            waits=False,
        ),
    ),
    **dict.fromkeys(("upstream_response_time", "request_time", "urt", "rt status"), ("nginx", _NGINX)),
}
