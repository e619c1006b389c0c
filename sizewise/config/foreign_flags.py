"""What to say to somebody who gives a flag of gunicorn's or uvicorn's."""

from collections.abc import Iterable

_OURS = {
    "use --listen HOST:PORT, unix:PATH or fd://N": "-b --bind --host --uds --fd",
    "processes follow the load; --slots limits the cores, and --processes the processes": (
        "-w --threads --worker-connections"
    ),
    "use --wsgi MODULE:APP or --asgi MODULE:APP": "-k --worker-class --interface --paste",
    "name a factory with brackets, as in --asgi 'app:make()'": "--factory",
    "use up --gunicorn-config FILE": "-c --config",
    "use --timeout": "-t",
    "use --grace": "--graceful-timeout --timeout-graceful-shutdown",
    "use --client-timeout": "--keep-alive --timeout-keep-alive",
    "use --max-requests": "--limit-max-requests --max-requests-jitter",
    "use --max-jobs": "--backlog --limit-concurrency",
    "use --max-header-size": (
        "--limit-request-line --limit-request-fields --limit-request-field_size --h11-max-incomplete-event-size"
    ),
    "use --trust-proxy CIDR": "--forwarded-allow-ips --proxy-headers --no-proxy-headers --proxy-allow-from",
    "use --tls-cert and --tls-key": "--certfile --keyfile --ssl-certfile --ssl-keyfile",
    "use --access-log FILE; without it there is none": "--access-logfile --no-access-log",
    "use --access-log-format": "--access-logformat",
    "the log goes to standard error; use --log-level": (
        "--error-logfile --log-file --capture-output --log-config --log-syslog"
    ),
    "use --chdir, or the variable PYTHONPATH": "--app-dir --pythonpath",
    "use --reload, which watches the folder of --chdir": (
        "--reload-dir --reload-include --reload-exclude --reload-extra-file"
    ),
    "use up --user and --group": "-u -g --user --group",
    "use --socket-mode": "-m --umask",
    "use --admin, which serves /metrics": "--statsd-host",
    "use sizewise check FILE": "--check-config",
    "set the variables before the command": "-e --env --env-file",
    "leave that to systemd or the container": "-D --daemon -p --pid -n --name",
    "leave it out; Sizewise needs no such setting": "--worker-tmp-dir --loop --http --ws --lifespan --reuse-port",
}
_ADVICE = {flag: advice for advice, flags in _OURS.items() for flag in flags.split()}


def advice_for(words: Iterable[str], complaint: str) -> str | None:
    """Return advice on the first flag of another server that the parser's `complaint` names."""
    for flag in (word.partition("=")[0] if word.startswith("--") else word[:2] for word in words):
        if flag in _ADVICE and any(
            each.strip('".').partition("=")[0].startswith(flag)
            for each in complaint.partition("Did you")[0].split()
        ):
            return f"{flag} is a flag of gunicorn or uvicorn; here, {_ADVICE[flag]}"
    return None
