"""The settings of a dispatcher and of a worker. Each is a flag, a variable and a key of the cluster file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from cyclopts import Group, Parameter

from sizewise.config.address import LOOPBACK, Address
from sizewise.config.setting_types import (
    Bytes,
    Count,
    Duration,
    HostPort,
    Mode,
    Number,
    Positive,
    Probability,
    Slots,
    SubsetSize,
    Time,
    Whole,
)

DEFAULT_POLICY = "guarded-least-delay"
DEFAULT_QUEUE_POLICY = "queue-boost"
DEFAULT_SCHEDULER = "srpt"
BUILT_IN_TASKS = ("cpu", "timer")
OWN_CODE = ("wsgi", "asgi", "serve", "command")

# The order of --help. What is in no group comes second.
_APPLICATION = Parameter(group=Group("Your application", sort_key=0))
_BACKENDS = Parameter(group=Group("Servers that are running already", sort_key=2))
_PROCESSES = Parameter(group=Group("Your application's processes", sort_key=3))
_SHARES = Parameter(group=Group("Fair shares and priorities", sort_key=4))
_LINES = Parameter(env_var_split=lambda _, text, **__: text.splitlines())
ACCESS = Parameter(group=Group("Access", sort_key=5))
_LIMITS = Parameter(group=Group("Limits", sort_key=6))
RESEARCH = Parameter(group=Group("Research: policies, schedulers and built-in tasks", sort_key=7))


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What both kinds of process have."""

    admin: HostPort | None = None
    """Open an admin port here, with /metrics, /healthz, /readyz, /status and /requests."""
    default_size: Annotated[Time, RESEARCH] = 0.01
    """The size to assume for a request until something is known about its route."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    """The lowest level of message to write to standard error."""
    max_size: Annotated[Duration, _LIMITS] = 3600.0
    """The largest size that a request may declare in Job-Size or Job-Work."""
    max_jobs: Annotated[Count, _LIMITS] = 10_000
    """The most requests to hold at once. Near this limit, the largest requests get 503."""
    max_queued_bytes: Annotated[Bytes, _LIMITS] = 2**30
    """The most memory for request bodies. At this limit, the largest waiting request with a body gets 503."""
    max_body: Annotated[Bytes | None, _LIMITS] = None
    """The largest request body to accept. A larger one gets 413. By default there is no limit."""
    spool_dir: Annotated[Path | None, _LIMITS] = None
    """The folder for temporary files, which hold request bodies over 256KiB; TMPDIR or /var/tmp by default."""
    max_spooled_bytes: Annotated[Bytes | None, _LIMITS] = None
    """The most disk space for request bodies in --spool-dir; nine tenths of the free space by default."""
    max_header_size: Annotated[Bytes, _LIMITS] = 64 * 2**10
    """The most bytes of headers in one request, up to 1MiB. A request with more gets 431."""
    max_connections: Annotated[Count, _LIMITS] = 16_000
    """The most HTTP connections to keep open. A further connection gets 503."""
    client_timeout: Annotated[Duration, _LIMITS] = 75.0
    """How long a client may stay idle, take to send its headers, or leave a response unread."""
    timeout: Annotated[Duration, _LIMITS] = 600.0
    """How long to wait for a response to start, before answering 504, and then for each further piece. A request
    whose client has disconnected is also ended after this time."""
    grace: Annotated[Time, _LIMITS] = 30.0
    """How long accepted requests and background work get to finish at a stop or a reload."""
    secret_file: Annotated[Path | None, ACCESS] = None
    """A file with the secret that dispatchers and workers share. SIZEWISE_SECRET can hold it instead."""
    tls_cert: Annotated[Path | None, ACCESS] = None
    """Listen with TLS, using this PEM certificate chain."""
    tls_key: Annotated[Path | None, ACCESS] = None
    """The private key for --tls-cert, if the certificate's file does not include it."""
    ignore_job_headers: Annotated[bool, ACCESS] = False
    """Remove the Job-* headers from requests, so that clients cannot declare their own sizes."""
    job_headers_from: Annotated[tuple[str, ...], ACCESS, Parameter(metavar="CIDR")] = ()
    """Accept Job-* headers only from these addresses, such as your proxy's. Repeat the flag for each."""
    trust_proxy: Annotated[tuple[str, ...], ACCESS, Parameter(metavar="CIDR")] = ("127.0.0.0/8", "::1")
    """Accept X-Forwarded-* and Forwarded headers from these addresses, or give none. Repeat the flag for each."""

    tenant: Annotated[str, _SHARES, Parameter(metavar="KEY")] = "client"
    """How to tell one customer from another: client (the IP address), header:NAME, cookie:NAME or none."""
    fair_share: Annotated[Probability | None, _SHARES] = None
    """The fraction of an equal share that each tenant and route is guaranteed; 0.5 by default. 0 turns the
    guarantee off, and 1 gives equal shares."""
    tenant_weight: Annotated[tuple[str, ...], _SHARES, _LINES, Parameter(metavar="KEY=N")] = ()
    """Give N shares to the tenant with this key or address. Repeat the flag for each."""
    priority: Annotated[tuple[str, ...], _SHARES, _LINES, Parameter(metavar="'[METHOD] PATH=N'")] = ()
    """Order matching requests as if they were N times smaller, as in 'POST /export/*=0.2'. The first pattern that
    matches is used."""
    show_tenants: Annotated[bool, _SHARES] = False
    """Show tenants' keys in logs, metrics and pages. By default only their hashes are shown."""

    expect_sizes: Annotated[str | None, RESEARCH, Parameter(metavar="SPEC")] = None
    """The distribution of sizes, for policies and schedulers that need it. By default it is learned."""
    expect_rate: Annotated[Positive | None, RESEARCH] = None
    """The expected requests a second: the whole cluster's for a dispatcher, and its own for a worker. By default it
    is learned."""
    expect_load: Annotated[Positive | None, RESEARCH] = None
    """The expected load, which sets the width of Guardrails' size classes; 0.9 by default."""

    def __new__(cls, **given: Any) -> Self:
        settings = super().__new__(cls)
        object.__setattr__(settings, "_given", given)
        return settings

    @property
    def given(self) -> dict[str, Any]:
        """The settings that were named, and so override a cluster file, even where they equal a default."""
        return dict(vars(self)["_given"])


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class DispatcherSettings(Settings):
    listen: HostPort = Address(LOOPBACK, 8080)
    """Where to listen for HTTP requests: HOST:PORT, unix:PATH, or fd://N for an inherited socket."""
    worker: Annotated[tuple[str, ...], Parameter(metavar="HOST:PORT")] = ()
    """A worker's HOST:PORT, or dns:NAME:PORT for every address of a DNS name. Repeat the flag for each."""
    backend: Annotated[tuple[str, ...], _BACKENDS, Parameter(metavar="URL")] = ()
    """Send requests to this HTTP server, instead of to workers: a URL, dns:URL or unix:PATH. Repeat the flag for
    each."""
    backend_slots: Annotated[Slots | None, _BACKENDS] = None
    """How many requests to send to one backend at once. auto finds the fewest that give its full throughput."""
    queue_scheduler: Annotated[str | None, RESEARCH, Parameter(name=("--queue-scheduler", "--scheduler"))] = None
    """A scheduler of your own, as MODULE:CLASS, whose rank orders the requests that wait for a backend's slot."""
    health_path: Annotated[str | None, _BACKENDS, Parameter(metavar="PATH")] = None
    """Check each backend's health with a GET of this path. By default, the check only opens a connection."""
    backend_host: Annotated[Literal["client", "backend"], _BACKENDS] = "client"
    """Which Host header a backend gets: the client's, or the host in the backend's own URL."""
    affinity: Annotated[str | None, _BACKENDS, Parameter(metavar="KEY")] = None
    """Prefer the backend that has served the same prompt, header:NAME or cookie:NAME, unless it is too busy. Under
    --asgi and --serve, requests with the same header or cookie always go to the same process."""
    policy: Annotated[str | None, RESEARCH, Parameter(metavar="SPEC")] = None
    """How to choose a worker; guarded-least-delay by default. For backends the default is jsq, or queue-boost if
    they have slots."""
    subset: Annotated[SubsetSize | None, RESEARCH] = None
    """How many of the workers to use. Under least-delay, each dispatcher of a large cluster finds a subset that
    suits its traffic. Under other policies the default is all."""
    size_from: Annotated[str, Parameter(metavar="SPEC")] = "auto"
    """Where sizes come from: auto, header, learned, body-length or json:field=NAME. auto uses the Job-Size header
    if there is one, and otherwise the learned size."""
    access_log: Annotated[str | None, Parameter(metavar="PATH", allow_leading_hyphen=True)] = None
    """Append a line for each request to this file; - is standard output."""
    access_log_format: Annotated[str, Parameter(metavar="FORMAT")] = "json"
    """The access log's format: json, combined, or a template with nginx's variables, such as '$uri $status'."""
    decision_log: Annotated[str | None, RESEARCH, Parameter(metavar="PATH", allow_leading_hyphen=True)] = None
    """Append a JSON line to this file for each choice of a worker, each reset and each join of the I-queue."""
    hide_worker_headers: Annotated[bool, ACCESS] = False
    """Do not add the Job-Worker and Server-Timing headers to responses."""
    proxy_protocol: Annotated[bool, ACCESS] = False
    """Expect the PROXY protocol, version 1 or 2, at the start of each connection from a peer in --trust-proxy."""
    socket_mode: Annotated[Mode | None, ACCESS] = None
    """The permissions of a Unix socket in --listen, such as 660; 666 by default."""
    seed: Annotated[Whole | None, RESEARCH] = None
    """Seed the policy's random choices."""
    queue_timeout: Annotated[Time, _LIMITS] = 30.0
    """How long a request may wait while no worker or backend is available. Then it gets 503."""
    retries: Annotated[Whole, _LIMITS] = 2
    """How many times to retry a request whose worker is lost, if it is safe to repeat."""
    retry_budget: Annotated[Number, _LIMITS] = 0.2
    """The most retries as a fraction of all requests, in the long run."""
    heartbeat_timeout: Annotated[Duration, _LIMITS] = 1.5
    """How long a worker, or a backend's health check, may go without answering before it counts as down."""
    upstream_ca: Annotated[Path | None, ACCESS] = None
    """Connect to workers with TLS, and trust these PEM certificates. They are also used for https backends."""
    expect_values: Annotated[str | None, RESEARCH, Parameter(metavar="SPEC")] = None
    """The distribution of values, for policies that need it. By default it is learned."""


@dataclass(frozen=True, kw_only=True)
class Application:
    """The user's own code and how to run it, as both `worker` and `up` take them."""

    wsgi: Annotated[str | None, _APPLICATION, Parameter(metavar="MODULE:APP")] = None
    """Serve this WSGI application: MODULE:APP, or a factory such as app:make('prod')."""
    asgi: Annotated[str | None, _APPLICATION, Parameter(metavar="MODULE:APP")] = None
    """Serve this ASGI application, using uvicorn: MODULE:APP, or a factory such as app:make('prod')."""
    serve: Annotated[str | None, _APPLICATION, Parameter(metavar="COMMAND")] = None
    """Run several copies of this HTTP server. Each gets its port in the variable PORT, and in place of {port} in
    the command."""
    command: Annotated[str | None, _APPLICATION, Parameter(metavar="COMMAND")] = None
    """Run this program for each request, with the body on its standard input. No shell is involved."""
    chdir: Annotated[Path | None, _APPLICATION] = None
    """The folder to run your code in. If it is a symbolic link, each reload follows the link again."""
    reload: Annotated[bool | None, _APPLICATION] = None
    """For development: reload the application whenever a source file changes."""
    gunicorn_config: Annotated[Path | None, _APPLICATION] = None
    """Run the hooks in this gunicorn configuration file. `up` also uses its settings, unless flags override
    them."""
    slow_request: Annotated[Duration | None, _PROCESSES] = None
    """Log the Python stack of a request that has no response after this long; 30s by default."""
    processes: Annotated[Count | None, _PROCESSES] = None
    """The most application processes for one worker. The default is 32 or 4 × slots, whichever is more. For --asgi
    and --serve it is 2 × slots + 2."""
    connection_budget: Annotated[Count | None, _PROCESSES] = None
    """Under --wsgi, add no process beyond 2 × slots + 1 if the processes would then keep more connections than this
    to one server. The default is 40, or no limit if you give --processes."""
    route_limit: Annotated[tuple[str, ...] | None, _PROCESSES, _LINES, Parameter(metavar="'[METHOD] PATH=N'")] = (
        None
    )
    """Let each worker run at most N matching requests at once, as in '/reports/*=2'. The others wait. Repeat the
    flag for each pattern."""
    min_processes: Annotated[Count | None, _PROCESSES] = None
    """How many application processes to start at boot and keep. The default is slots + 1 if they are simply forked,
    and otherwise slots + 2."""
    threads_per_request: Annotated[Count | None, _PROCESSES] = None
    """Give each request this many slots, and let libraries such as torch use as many threads; 1 by default."""
    size_is: Annotated[Literal["cpu", "wall"] | None, _PROCESSES] = None
    """What counts as a request's size: its CPU time (the default), or its wall-clock time, as for work on a GPU."""
    preload: Annotated[bool | None, _PROCESSES, Parameter(negative="--no-preload")] = None
    """Import the application once, and fork its processes from that. By default this is done if it is safe."""
    on_hangup: Annotated[Literal["finish", "interrupt"] | None, _PROCESSES] = None
    """What to do with a running request when its client disconnects; finish by default."""
    max_requests: Annotated[Count | None, _PROCESSES] = None
    """Replace a process once it has served this many requests."""
    max_memory: Annotated[Bytes | None, _PROCESSES] = None
    """Replace a process, between requests, once its resident memory is over this limit."""
    max_cpu: Annotated[Duration | None, _PROCESSES] = None
    """End a request, with 504, once it has used this much CPU time."""
    warm_up: Annotated[tuple[str, ...] | None, _PROCESSES, _LINES, Parameter(metavar="PATH")] = None
    """A new release must answer a GET of this path before it takes traffic. Give a URL to set the Host header.
    Repeat the flag for each."""
    start_timeout: Annotated[Duration | None, _PROCESSES] = None
    """How long a --serve process may take to answer on its port; a minute by default."""
    append_forwarded_for: Annotated[bool | None, ACCESS] = None
    """Add a trusted proxy's own address to the X-Forwarded-For that it sends, as is done for backends."""
    root_path: Annotated[str | None, _PROCESSES, Parameter(metavar="PATH")] = None
    """The URL path under which the application is mounted, such as /shop; the variable SCRIPT_NAME by default."""

    @property
    def code(self) -> tuple[str, str] | None:
        """The flag that names the user's code, and its value."""
        return next(((kind, text) for kind in OWN_CODE if (text := getattr(self, kind)) is not None), None)


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class WorkerSettings(Settings, Application):
    listen: HostPort = Address(LOOPBACK, 9000)
    """Where to listen for connections from dispatchers."""
    http: HostPort | None = None
    """Also listen here for plain HTTP requests, so that another proxy can send to this worker."""
    scheduler: Annotated[str, RESEARCH, Parameter(metavar="SPEC")] = DEFAULT_SCHEDULER
    """How the worker chooses which jobs run and which wait."""
    speed: Annotated[Positive, RESEARCH] = 1.0
    """The work that one slot does in a second. A cpu worker of speed 0.1 uses a tenth of a core."""
    slots: Count = 1
    """How many requests run at once. For an application, give the number of cores."""
    task: Annotated[Literal["cpu", "timer"] | None, RESEARCH] = None
    """The built-in task for experiments: cpu (the default) uses the CPU, and timer only holds a slot."""
    affinity: Annotated[str | None, _PROCESSES, Parameter(metavar="KEY")] = None
    """Under --asgi and --serve, send requests with the same header:NAME or cookie:NAME to the same process."""
    report_gap: Annotated[Time, RESEARCH] = 0.0005
    """After it reports its state, the worker waits this long for each dispatcher that listens before it reports
    again. It waits longer while the machine's cores are full."""
    report_delay: Annotated[Time, RESEARCH] = 0.0
    """Hold each report, reset and join of an I-queue back for this long, to study stale information."""
    delay: Annotated[Time, RESEARCH] = 0.0
    """Hold every message on a link back for this long, each way, as a slow network would."""
    insecure: Annotated[bool, ACCESS] = False
    """Allow listening on an address other than loopback without a secret."""
