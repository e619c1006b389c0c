"""Supervising copies of a server: which of them answer, and how busy the shared ones are."""

from worker.pool.core.processes import ServerSet
from worker.pool.servers.copy import ServerProcess
from worker.pool.supervisor import AppProcess, Supervisor


class ServerSupervisor(Supervisor):
    set_type = ServerSet
    processes: ServerSet
    _tended = 0.0

    def status(self) -> dict[str, int]:
        silent = sum(isinstance(each, ServerProcess) and not each.answering for each in self._alive)
        return {**super().status(), "silent": silent}

    def _adopt(self, process: AppProcess) -> AppProcess:
        assert isinstance(process, ServerProcess)
        process.on_answering = self._answering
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
