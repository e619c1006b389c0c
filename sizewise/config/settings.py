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
_LINES = Parameter(env_var_split=lambda _, text: text.splitlines())
ACCESS = Parameter(group=Group("Access", sort_key=5))
_LIMITS = Parameter(group=Group("Limits", sort_key=6))
RESEARCH = Parameter(group=Group("Research: policies, schedulers and built-in tasks", sort_key=7))


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What both kinds of process have."""

    admin: HostPort | None = None
    """Serve /metrics, /healthz, /readyz and /status here."""
    default_size: Annotated[Time, RESEARCH] = 0.01
    """The size of a job of which nothing is known."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    """The least severe messages to write to standard error."""
    max_size: Annotated[Duration, _LIMITS] = 3600.0
    """The largest Job-Size or Job-Work to accept."""
    max_jobs: Annotated[Count, _LIMITS] = 10_000
    """Jobs held at once. Near it, the largest jobs get 503."""
    max_queued_bytes: Annotated[Bytes, _LIMITS] = 2**30
    """Request bodies held in memory at once. Past it, the largest waiting job with a body gets 503."""
    max_body: Annotated[Bytes | None, _LIMITS] = None
    """The largest request body. A larger one gets 413. If not given, any that can be spooled."""
    spool_dir: Annotated[Path | None, _LIMITS] = None
    """The folder for bodies over 256KiB, which are kept in unnamed files; TMPDIR or /var/tmp if not given."""
    max_spooled_bytes: Annotated[Bytes | None, _LIMITS] = None
    """Bodies held in those files at once; nine tenths of the free space if not given."""
    max_header_size: Annotated[Bytes, _LIMITS] = 64 * 2**10
    """The most that a request's headers may hold, up to 1MiB. More gets 431."""
    max_connections: Annotated[Count, _LIMITS] = 16_000
    """Open HTTP connections. One more gets 503."""
    client_timeout: Annotated[Duration, _LIMITS] = 75.0
    """How long a client may stay silent, take over its headers, or leave a response unread."""
    timeout: Annotated[Duration, _LIMITS] = 600.0
    """How long a request may wait for its response to start (504) and for each piece, or run with no client."""
    grace: Annotated[Time, _LIMITS] = 30.0
    """How long to keep working on accepted jobs after SIGTERM."""
    secret_file: Annotated[Path | None, ACCESS] = None
    """A file with the secret that dispatchers and workers share. SIZEWISE_SECRET can hold it instead."""
    tls_cert: Annotated[Path | None, ACCESS] = None
    """Listen with TLS, using this PEM certificate chain."""
    tls_key: Annotated[Path | None, ACCESS] = None
    """Its private key, if the certificate's file does not hold it."""
    ignore_job_headers: Annotated[bool, ACCESS] = False
    """Drop clients' Job-* headers, for clients that are not trusted."""
    job_headers_from: Annotated[tuple[str, ...], ACCESS, Parameter(metavar="CIDR")] = ()
    """Believe the Job-* headers of these peers only, such as your proxy. Repeat it for each."""
    trust_proxy: Annotated[tuple[str, ...], ACCESS, Parameter(metavar="CIDR")] = ("127.0.0.0/8", "::1")
    """Believe the X-Forwarded-* and Forwarded headers of these peers, or of none. Repeat it for each."""

    tenant: Annotated[str, _SHARES] = "client"
    """What tells one customer from another: client (the address), header:NAME, cookie:NAME or none."""
    fair_share: Annotated[Probability | None, _SHARES] = None
    """The part of an equal share that each tenant and route is sure of: 0.5 by default, 0 for none, 1 for all."""
    tenant_weight: Annotated[tuple[str, ...], _SHARES, _LINES, Parameter(metavar="KEY=N")] = ()
    """Multiply the share of the tenant with this key or address. Repeat it for each."""
    priority: Annotated[tuple[str, ...], _SHARES, _LINES, Parameter(metavar="'[METHOD] PATH=N'")] = ()
    """Order these requests as if they were N times smaller, as in 'POST /export/*=0.2'. The first match counts."""
    show_tenants: Annotated[bool, _SHARES] = False
    """Show tenants' keys in logs, metrics and pages, in place of their hashes."""

    expect_sizes: Annotated[str | None, RESEARCH] = None
    """The distribution of sizes; learned if not given, as the next are."""
    expect_rate: Annotated[Positive | None, RESEARCH] = None
    """Jobs a second: for a dispatcher, of the whole cluster; for a worker, its own."""
    expect_load: Annotated[Positive | None, RESEARCH] = None
    """The load, which sets the width of size ranks; 0.9 if not given."""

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
    """Take HTTP requests here: HOST:PORT, unix:PATH, or fd://N for a socket that is open already."""
    worker: tuple[str, ...] = ()
    """A worker's HOST:PORT, or dns:NAME:PORT to follow a name's addresses. Repeat it for each."""
    backend: Annotated[tuple[str, ...], _BACKENDS] = ()
    """An HTTP server to stand in front of, in place of workers: a URL, dns:URL or unix:PATH. Repeat it for each."""
    backend_slots: Annotated[Slots | None, _BACKENDS] = None
    """Requests that one backend serves at once; auto finds the fewest that give its full throughput."""
    queue_scheduler: Annotated[str | None, RESEARCH, Parameter(name=("--queue-scheduler", "--scheduler"))] = None
    """A scheduler of your own, as MODULE:CLASS, whose rank orders the requests that wait for a backend's slot."""
    health_path: Annotated[str | None, _BACKENDS] = None
    """Check each backend with a GET of this path. Without it, a check only connects."""
    backend_host: Annotated[Literal["client", "backend"], _BACKENDS] = "client"
    """Whose Host header a backend gets: the client's, or the one in its own URL."""
    affinity: Annotated[str | None, _BACKENDS] = None
    """Prefer the backend that served the same prompt, header:NAME or cookie:NAME, while that is worth the wait.
    Under --asgi and --serve, a header or a cookie always leads to the same copy."""
    policy: Annotated[str | None, RESEARCH] = None
    """How to choose a worker: guarded-least-delay by default; jsq for backends, queue-boost if they have slots."""
    size_from: str = "auto"
    """Where sizes come from: auto (Job-Size, else learned), header, learned, body-length or json:field=NAME."""
    access_log: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    """Append a line of JSON for each request to this file; - is standard output."""
    access_log_format: str = "json"
    """The access log's lines: json, combined, or a template with nginx's variables, such as '$uri $status'."""
    hide_worker_headers: Annotated[bool, ACCESS] = False
    """Leave Job-Worker and our Server-Timing out of responses."""
    socket_mode: Annotated[Mode | None, ACCESS] = None
    """The permissions of a Unix socket in --listen, such as 660; 666 if not given."""
    seed: Annotated[Whole | None, RESEARCH] = None
    """Seed the policy's random choices."""
    queue_timeout: Annotated[Time, _LIMITS] = 30.0
    """How long a request waits while no worker or backend is up for it, before it gets 503."""
    retries: Annotated[Whole, _LIMITS] = 2
    """How often a job that is safe to repeat goes to another worker after losing one."""
    retry_budget: Annotated[Number, _LIMITS] = 0.2
    """Retries allowed for each request, in the long run."""
    heartbeat_timeout: Annotated[Duration, _LIMITS] = 1.5
    """How long a worker, or a backend's health check, may stay silent before it counts as lost."""
    upstream_ca: Annotated[Path | None, ACCESS] = None
    """Connect to workers with TLS and trust these PEM certificates; https backends are checked by them too."""
    expect_values: Annotated[str | None, RESEARCH] = None
    """The distribution of values."""


@dataclass(frozen=True, kw_only=True)
class Application:
    """The user's own code and how to run it, as both `worker` and `up` take them."""

    wsgi: Annotated[str | None, _APPLICATION, Parameter(metavar="MODULE:APP")] = None
    """Serve this WSGI application: MODULE:APP, or a factory such as app:make('prod')."""
    asgi: Annotated[str | None, _APPLICATION, Parameter(metavar="MODULE:APP")] = None
    """Serve this ASGI application with uvicorn, named in the same way."""
    serve: Annotated[str | None, _APPLICATION, Parameter(metavar="COMMAND")] = None
    """Run copies of this HTTP server, each told its port by the variable PORT or by {port} in the command."""
    command: Annotated[str | None, _APPLICATION, Parameter(metavar="COMMAND")] = None
    """Run this program for each request, with the body on its standard input. No shell is involved."""
    chdir: Annotated[Path | None, _APPLICATION] = None
    """The folder to run your code in. If it is a link, each SIGHUP follows it anew."""
    reload: Annotated[bool | None, _APPLICATION] = None
    """For development: load the code again whenever it is saved."""
    gunicorn_config: Annotated[Path | None, _APPLICATION] = None
    """A gunicorn configuration file, whose hooks are run. `up` also takes its settings; flags override them."""
    slow_request: Annotated[Duration | None, _PROCESSES] = None
    """Log the Python stack of a request that has no response after this long; 30s if not given."""
    processes: Annotated[Count | None, _PROCESSES] = None
    """The most that a worker runs. If not given: 32 or 4 × slots, or for --asgi and --serve 2 × slots + 2."""
    min_processes: Annotated[Count | None, _PROCESSES] = None
    """Processes to start ahead and to keep. If not given: slots + 1, or + 2 if they are slow to start."""
    threads_per_request: Annotated[Count | None, _PROCESSES] = None
    """Give each request this many slots, and libraries such as torch as many threads; 1 if not given."""
    size_is: Annotated[Literal["cpu", "wall"] | None, _PROCESSES] = None
    """What a request costs: its CPU time (the default), or with wall its waiting too, as on a GPU."""
    preload: Annotated[bool | None, _PROCESSES, Parameter(negative="--no-preload")] = None
    """Import the application once and fork it. If not given, that is done wherever it is safe."""
    on_hangup: Annotated[Literal["finish", "interrupt"] | None, _PROCESSES] = None
    """What becomes of a request that has begun when its client leaves; finish if not given."""
    max_requests: Annotated[Count | None, _PROCESSES] = None
    """Replace a process once it has served this many requests."""
    max_memory: Annotated[Bytes | None, _PROCESSES] = None
    """Replace a process, between requests, once its resident memory is over this."""
    max_cpu: Annotated[Duration | None, _PROCESSES] = None
    """End a request, with 504, once it has used this much CPU time."""
    start_timeout: Annotated[Duration | None, _PROCESSES] = None
    """How long a copy of --serve may take to answer on its port; a minute if not given."""
    root_path: Annotated[str | None, _PROCESSES] = None
    """The path under which the application is mounted, such as /shop; the variable SCRIPT_NAME if not given."""

    @property
    def code(self) -> tuple[str, str] | None:
        """The flag that names the user's code, and its value."""
        return next(((kind, text) for kind in OWN_CODE if (text := getattr(self, kind)) is not None), None)


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class WorkerSettings(Settings, Application):
    listen: HostPort = Address(LOOPBACK, 9000)
    """Take dispatchers' links here."""
    http: HostPort | None = None
    """Also take plain HTTP requests here, from any proxy."""
    scheduler: Annotated[str, RESEARCH] = DEFAULT_SCHEDULER
    """Which jobs run and which wait."""
    speed: Annotated[Positive, RESEARCH] = 1.0
    """Work per second of one slot. A cpu worker at 0.1 burns a tenth of a core."""
    slots: Count = 1
    """Jobs that run at once."""
    task: Annotated[Literal["cpu", "timer"] | None, RESEARCH] = None
    """The built-in task: cpu (the default) burns CPU; timer holds a slot for the same time."""
    affinity: Annotated[str | None, _PROCESSES] = None
    """Send the requests that have the same header:NAME or cookie:NAME to the same copy of --asgi or --serve."""
    report_gap: Annotated[Time, RESEARCH] = 0.0005
    """The least time between state reports, for each dispatcher connected."""
    insecure: Annotated[bool, ACCESS] = False
    """Listen on an address other than loopback without a secret."""
