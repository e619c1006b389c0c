"""`up --gunicorn-config`: from gunicorn's settings to ours."""

import re
import ssl
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, get_type_hints

from sizewise.config.gunicorn import HOOKS
from sizewise.config.setting_types import parser_for
from sizewise.config.settings import Application, DispatcherSettings
from sizewise.errors import UsageError

_KINDS = get_type_hints(DispatcherSettings, include_extras=True) | get_type_hints(Application, include_extras=True)
_RENAMED = {
    "graceful_timeout": "grace",
    "max_requests": "max_requests",
    "accesslog": "access_log",
    "root_path": "root_path",
}
_PATHS = {"chdir": "chdir", "certfile": "tls_cert", "keyfile": "tls_key"}
_FOLLOWS_LOAD = "processes follow the load, within --slots and --processes"
_IGNORED = {
    _FOLLOWS_LOAD: "worker_connections",
    "the application is preloaded wherever that is safe": "preload_app",
    "--max-jobs does this": "backlog",
    "the log goes to standard error": (
        "errorlog capture_output logconfig logconfig_dict logconfig_json syslog logger_class syslog_addr "
        "syslog_prefix syslog_facility disable_redirect_access_to_syslog enable_stdio_inheritance spew"
    ),
    "leave this to systemd or the container": "daemon pidfile proc_name default_proc_name",
    "the admin port has the metrics": "statsd_host statsd_prefix dogstatsd_tags enable_backlog_metric",
    "Sizewise has no such step": (
        "pre_fork pre_exec pre_request post_request worker_int worker_abort on_reload nworkers_changed"
    ),
    "Sizewise has no such setting": (
        "worker_tmp_dir max_requests_jitter limit_request_fields secure_scheme_headers "
        "reuse_port sendfile ssl_version ca_certs "
        "reload_extra_files reload_engine tmp_upload_dir forwarder_headers header_map initgroups "
        "check_config print_config paste raw_paste_global_conf suppress_ragged_eofs do_handshake_on_connect "
        "asgi_loop asgi_lifespan asgi_disconnect_grace_period websocket_max_message_size "
        "control_socket control_socket_mode control_socket_disable uwsgi_allow_ips"
    ),
    "Sizewise speaks strict HTTP/1.1": (
        "http_protocols http2_cleartext http2_max_concurrent_streams http2_initial_window_size "
        "http2_max_frame_size http2_max_header_list_size http_parser permit_obsolete_folding strip_header_spaces "
        "permit_unconventional_http_method permit_unconventional_http_version casefold_http_method"
    ),
    "there are no dirty workers": (
        "dirty_workers dirty_timeout dirty_threads dirty_graceful_timeout on_dirty_starting dirty_post_fork "
        "dirty_worker_init dirty_worker_exit"
    ),
}
_NEEDED = {"protocol": "http", "dirty_apps": []}
"""With any other value than these, the application would not work without the setting."""
_ATOMS = {
    **{"h": "$remote_addr", "l": "-", "u": "$remote_user", "t": "[$time_local]", "r": "$request", "s": "$status"},
    **{"m": "$request_method", "U": "$uri", "q": "$args", "H": "$server_protocol", "f": "$http_referer"},
    **{"b": "$body_bytes_sent", "B": "$body_bytes_sent", "a": "$http_user_agent", "L": "$request_time"},
    **{"T": "$request_time_s", "M": "$request_time_ms", "D": "$request_time_us"},
}


@dataclass
class Translation:
    settings: dict[str, Any] = field(default_factory=dict)
    """By our names: a dispatcher's, an application's, `user` and `group`."""
    variables: dict[str, str] = field(default_factory=dict)
    ignored: dict[str, list[str]] = field(default_factory=dict)
    """Names, by the reason."""

    def ignore(self, name: str, why: str) -> None:
        self.ignored.setdefault(why, []).append(name)

    def set(self, ours: str, theirs: str, value: object) -> None:
        try:
            self.settings[ours] = parser_for(_KINDS[ours])(str(value))
        except UsageError as error:
            raise UsageError(f"--gunicorn-config: {theirs} {error}") from None


def translate(config: Mapping[str, Any], has_tls: bool = False) -> Translation:
    """`has_tls` says that a flag gives a certificate."""
    given, out = {name: value for name, value in config.items() if value is not None}, Translation()
    if has_tls or "certfile" in given:
        _refuse_what_protects(given)
    if needed := [name for name, usual in _NEEDED.items() if (given.get(name) or usual) != usual]:
        raise UsageError(f"--gunicorn-config: Sizewise cannot apply {needed[0]}, and the application needs it")
    for why, names in _IGNORED.items():
        for name in filter(given.__contains__, names.split()):
            out.ignore(name, why)
    for theirs, ours in _RENAMED.items():
        if given.get(theirs):
            out.set(ours, theirs, given[theirs])
    out.settings |= {ours: Path(str(given[theirs])) for theirs, ours in _PATHS.items() if theirs in given}
    out.settings |= {name: str(given[name]) for name in ("user", "group") if name in given}
    if "chdir" in given:  # gunicorn goes there before it opens any file.
        for name in {"tls_cert", "tls_key", "access_log"} & out.settings.keys():
            if (path := out.settings[name]) != "-":
                out.settings[name] = type(path)(out.settings["chdir"].absolute() / path)
    out.settings |= {"reload": True} if _is_on(given.get("reload")) else {}
    out.variables = dict(str(each).partition("=")[::2] for each in _listed(given.get("raw_env", ()), split=False))
    if "pythonpath" in given:
        out.variables["PYTHONPATH"] = ":".join(_listed(given["pythonpath"]))
    for name in (each for each in HOOKS if each in given and not callable(given[each])):
        out.ignore(name, "it is not a function")
    _application(given, out)
    _access(given, out)
    _logs(given, out)
    return out


def _is_on(value: object) -> bool:
    """gunicorn takes text for these too, since it often comes from a variable."""
    return str(value).strip().lower() not in ("none", "false", "off", "0", "")


def _count(given: Mapping[str, Any], name: str) -> int:
    try:
        return int(given.get(name, 1))
    except (TypeError, ValueError):
        raise UsageError(f"--gunicorn-config: {name} takes a whole number") from None


def _refuse_what_protects(given: Mapping[str, Any]) -> None:
    asked = {
        "cert_reqs": "cert_reqs" in given and _count(given, "cert_reqs") == ssl.CERT_REQUIRED,
        "ciphers": given.get("ciphers"),
        "ssl_context": given.get("ssl_context"),
    }
    if names := [name for name, value in asked.items() if value]:
        raise UsageError(
            f"--gunicorn-config: Sizewise cannot apply {names[0]}, and will not serve without it; "
            "let a proxy in front handle TLS"
        )


def _application(given: Mapping[str, Any], out: Translation) -> None:
    kind = str(given.get("worker_class", "sync")).lower()
    is_asgi = "uvicorn" in kind or "asgi" in kind
    if "wsgi_app" in given:
        out.settings["asgi" if is_asgi else "wsgi"] = str(given["wsgi_app"])
    if any(each in kind for each in ("gevent", "eventlet", "tornado", "thread")):
        out.ignore("worker_class", "each request gets a process")
    if "workers" in given and any(each in kind for each in ("gevent", "eventlet", "tornado")):
        out.ignore("workers", _FOLLOWS_LOAD)
    elif "workers" in given:  # The database and the memory have been sized for so many requests at once.
        threads = 1 if is_asgi else _count(given, "threads")
        out.set("processes", "workers", _count(given, "workers") * threads)
    elif "threads" in given:
        out.ignore("threads", _FOLLOWS_LOAD)
    if given.get("timeout") and kind == "sync" and _count(given, "threads") == 1:
        out.set("timeout", "timeout", given["timeout"])
    elif "timeout" in given:
        out.ignore("timeout", "with these settings it does not limit a request; --timeout does")


def _access(given: Mapping[str, Any], out: Translation) -> None:
    if binds := _listed(given.get("bind", ()), split=False):
        first = re.sub(r"^tcp://|(?<=^unix:)//", "", binds[0])
        first = first if re.search(r"^unix:|^fd://|:\d+$", first) else f"{first}:8000"
        out.set("listen", "bind", f"0.0.0.0{first}" if first[0] == ":" else first)
    for other in binds[1:]:
        out.ignore(f"bind {other}", "there is one listening address")
    if "forwarded_allow_ips" in given:
        peers = _listed(given["forwarded_allow_ips"])
        out.settings["trust_proxy"] = ("0.0.0.0/0", "::/0") if "*" in peers else tuple(peers) or ("none",)
    if _is_on(given.get("proxy_protocol")):
        peers = _listed(given.get("proxy_allow_ips", "127.0.0.1,::1"))
        allowed = ("0.0.0.0/0", "::/0") if "*" in peers else tuple(peers)
        out.settings |= {"proxy_protocol": True, "trust_proxy": (*out.settings.get("trust_proxy", ()), *allowed)}
    elif "proxy_allow_ips" in given:
        out.ignore("proxy_allow_ips", "proxy_protocol is off")
    if "cert_reqs" in given:
        out.ignore("cert_reqs", "no client is asked for a certificate")
    if "keepalive" in given and _count(given, "keepalive") > DispatcherSettings.client_timeout:
        out.set("client_timeout", "keepalive", given["keepalive"])
    elif "keepalive" in given:
        out.ignore("keepalive", "--client-timeout keeps connections for longer")
    if isinstance(mask := given.get("umask"), int):
        out.settings["socket_mode"] = f"{0o666 & ~mask:03o}"
    limits = [given.get(name) for name in ("limit_request_line", "limit_request_field_size")]
    if (needed := sum(each or 2**20 for each in limits if isinstance(each, int))) > 2**15:
        out.settings["max_header_size"] = min(2 * needed, 2**20)


def _logs(given: Mapping[str, Any], out: Translation) -> None:
    def variable(atom: re.Match[str]) -> str:
        if header := re.fullmatch(r"\{([\w-]+)\}i", atom[1]):
            return "${http_" + header[1].lower().replace("-", "_") + "}"
        if atom[1] not in _ATOMS:
            out.ignore(f"{atom[0]} in access_log_format", "it is written as -")
        return re.sub(r"\$(\w+)", r"${\1}", _ATOMS.get(atom[1], "-"))

    if "loglevel" in given:
        out.set("log_level", "loglevel", str(given["loglevel"]).lower().replace("critical", "error"))
    if "access_log_format" in given and not given.get("accesslog"):
        out.ignore("access_log_format", "there is no accesslog")
    if given.get("accesslog"):
        template = str(given.get("access_log_format", "combined")).replace("$", "$$")
        out.settings["access_log_format"] = re.sub(r"%\((.*?)\)s", variable, template)


def _listed(value: object, split: bool = True) -> list[str]:
    items = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    return [
        part.strip() for item in items for part in (str(item).split(",") if split else [str(item)]) if part.strip()
    ]
