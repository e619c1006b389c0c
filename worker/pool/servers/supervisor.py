"""Supervising copies of a server: which of them answer, and how busy the shared ones are."""

import logging
import time

from sizewise.config.settings import WorkerSettings
from sizewise.http.exchange import Exchange, HeaderList
from sizewise.worker.pool.app_process import AppProcess, Loader
from sizewise.worker.pool.core.processes import ServerSet
from sizewise.worker.pool.invocation import Invocation
from sizewise.worker.pool.servers.copy import ServerProcess
from sizewise.worker.pool.servers.sessions import SOCKET_IO, Creations, Sessions
from sizewise.worker.pool.supervisor import Supervisor

log = logging.getLogger(__name__)


class ServerSupervisor(Supervisor):
    set_type = ServerSet
    processes: ServerSet

    def __init__(self, settings: WorkerSettings, load: Loader) -> None:
        super().__init__(settings, load)
        self._sessions, self._tended = Sessions(settings.affinity), 0.0
        self._told_of_socket_io = False
        self._creations: Creations | None = Creations()

    def session_of(self, exchange: Exchange) -> int | None:
        if (session := self._sessions.of_request(exchange)) == SOCKET_IO and not self._told_of_socket_io:
            self._told_of_socket_io = True
            if self.processes.most > 1:
                log.warning(
                    "Socket.IO's sessions all go to one copy; if other routes emit to them, add --processes 1"
                )
        return session

    def _responded(self, copy: ServerProcess, exchange: Exchange, status: int, headers: HeaderList) -> None:
        if self._creations and self._creations.is_lost(copy, exchange, status, headers, time.monotonic()):
            self._creations = None
            log.warning(
                "one copy answered 404 for %r, just after another seemed to create that. Copies share no memory, "
                "so if the application keeps it there, give --processes 1",
                exchange.job.route,
            )
        if (session := self._sessions.of_response(headers)) is not None:
            self.processes.keep_session(session, copy)

    def note_memory(self, invocation: Invocation) -> None:
        """A copy's memory is that of many requests."""

    def status(self) -> dict[str, int]:
        silent = sum(isinstance(each, ServerProcess) and not each.answering for each in self._alive)
        return {**super().status(), "silent": silent}

    def _adopt(self, process: AppProcess) -> AppProcess:
        assert isinstance(process, ServerProcess)
        process.on_answering, process.on_response = self._answering, self._responded
        return super()._adopt(process)

    def _answering(self, copy: ServerProcess) -> None:
        self.processes.set_answering(copy, copy.answering)
        self.changed()

    def _exited(self, process: AppProcess) -> None:
        self.processes.set_answering(process, True)
        super()._exited(process)

    def tend(self, now: float) -> None:
        super().tend(now)
        shared, cores = self.processes.shared_copies, 0.0
        for copy in [each for each in self._alive if isinstance(each, ServerProcess)]:
            if self.draining:
                copy.close_websockets()
                copy.announce_stop()
            before, copy.tended_cpu = copy.tended_cpu, copy.tree.cpu()
            cores += (copy.tended_cpu - before) / (now - self._tended) if copy in shared else 0.0
            if not (copy.answering or copy.requests) and now > copy.heard_at + self.settings.timeout:
                copy.replace("it has stopped answering")
            elif int(now) != int(self._tended):
                copy.origin.close_idle()
                if copy.idle_since > now - 1:
                    copy.tree.scan(now)
        self.processes.set_shared_load(cores)
        self._tended = now
