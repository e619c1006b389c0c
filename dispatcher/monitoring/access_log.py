"""The access log: one line for each request. `sizewise advise` reads its JSON as it stands."""

import time

import msgspec

from sizewise.config.settings import DispatcherSettings
from sizewise.dispatcher.monitoring.log_file import LogFile
from sizewise.dispatcher.monitoring.log_template import LogTemplate
from sizewise.http.headers import header_of, request_id_of, trace_id_of
from sizewise.http.response import HttpExchange

FORMAT = 1


def template_of(settings: DispatcherSettings) -> LogTemplate | None:
    return None if settings.access_log_format == "json" else LogTemplate(settings.access_log_format)


class AccessLog:
    def __init__(self, file: LogFile, template: LogTemplate | None = None) -> None:
        self._file, self._template = file, template

    def add(self, exchange: HttpExchange) -> None:
        if self._template:
            self._file.add(self._template.line(exchange) + b"\n")
            return
        job, response = exchange.job, time.monotonic() - exchange.job.arrival
        entry = {
            "format": FORMAT,
            "time": round(time.time() - response, 6),
            "request_id": request_id_of(exchange) or None,
            "trace_id": trace_id_of(exchange) or None,
            "host": header_of(exchange, b"host").decode("latin-1") or None,
            "client": exchange.client,
            "tenant": job.tenant or None,
            "route": job.route or None,
            "method": exchange.method,
            "target": exchange.target.decode(errors="backslashreplace"),
            "status": exchange.status,
            "outcome": exchange.outcome,
            "size": job.size,
            "value": job.value,
            "slots": job.slots,
            "worker": exchange.worker or None,
            "queue": round(exchange.queue, 6),
            "service": round(exchange.service, 6),
            "work": exchange.measured and round(exchange.measured, 9),
            "response": round(response, 6),
        }
        self._file.add(msgspec.json.encode(entry) + b"\n")
