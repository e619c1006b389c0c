"""A request under way, as `/requests` shows it. The admin port has no password, so the query is left out."""

from typing import Any

from sizewise.http.exchange import RequestState
from sizewise.http.headers import request_id_of


def listed(
    request: RequestState, state: str, now: float, pid: int | None = None, cpu: float | None = None
) -> dict[str, Any]:
    job = request.job
    return {
        "method": request.method,
        "target": request.path.partition(" ")[2].partition("#")[0],
        "route": job.route or None,
        "tenant": job.tenant or None,
        "request_id": request_id_of(request) or None,
        "worker": request.worker or None,
        "pid": pid,
        "state": state,
        "age": now - job.arrival,
        "cpu": cpu,
        "estimate": job.size,
    }
