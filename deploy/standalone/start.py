"""From `up` to a lean parent and its serving processes."""

import contextlib
import itertools
import os
import signal
import socket
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import uvloop

from sizewise.config.address import Address
from sizewise.config.gunicorn import Hooks
from sizewise.deploy.options import UpOptions, remark
from sizewise.deploy.planning.plan import Deployment
from sizewise.deploy.standalone import parent
from sizewise.deploy.standalone.server import Server
from sizewise.runtime.folder import named_folder
from sizewise.runtime.listening import Listener
from sizewise.runtime.privileges import become
from sizewise.runtime.process import allow_many_files


def start(deployment: Deployment, options: UpOptions) -> None:
    """Returns only in a serving process, once that has stopped. They all share the first listener."""
    [front], workers = deployment.layout.dispatchers, deployment.layout.workers
    admins = [Address(at.host, at.port and at.port + n) for n in range(len(workers)) if (at := front.admin)]
    if said := os.environ.pop(parent.SERVING, "").split():
        number, channel = int(said[0]), socket.socket(fileno=int(said[1]))
        listeners = [Listener(*each) for each in zip([front.listen, *admins], _inherited(said[2]), strict=True)]
    else:
        listeners = [Listener(front.listen, mode=front.socket_mode), *map(Listener, admins)]
        log = [front.access_log] if front.access_log and front.access_log != "-" else []
        for file in log if options.account.user else ():
            with contextlib.suppress(OSError):
                Path(file).touch()
        files = [*filter(None, (each.path for each in (front.listen, *admins))), *filter(os.path.isfile, log)]
        become(options.account.user, options.account.group, files)
        remark(options)
        if len(workers) > 1:  # A single worker runs it, so that threads that it starts live on.
            Hooks(options.shape.gunicorn_config).start()
        number, channel = _fork(len(workers), listeners)
    admin = listeners[1 + number] if admins else None
    for each in listeners[1:]:
        if each is not admin:
            each.close()
    allow_many_files()
    server = Server(deployment, number, listeners[0], admin, restarted=bool(said))
    uvloop.run(server.run(channel))


def _fork(count: int, listeners: Sequence[Listener]) -> tuple[int, socket.socket]:
    """Returns in each serving process, with its number and its channel. This process turns into their parent."""
    signal.pthread_sigmask(signal.SIG_BLOCK, parent.HEEDED)
    os.environ["PWD"] = str(named_folder())
    children: dict[int, socket.socket] = {}
    for number in range(count):
        ours, theirs = socket.socketpair()
        if not (pid := os.fork()):
            os.setpgid(0, 0)  # Ctrl-C reaches only the parent.
            for channel in (ours, *children.values()):
                channel.close()
            return number, theirs
        children[pid] = ours
        theirs.close()
    return _become_parent(children, listeners)


def _become_parent(children: dict[int, socket.socket], listeners: Sequence[Listener]) -> NoReturn:
    for each in itertools.chain(children.values(), *(each.sockets for each in listeners)):
        each.set_inheritable(True)
    descriptors = "/".join("+".join(str(each.fileno()) for each in listener.sockets) for listener in listeners)
    script = [sys.executable, "-I", "-S", parent.__file__, descriptors]
    again = [sys.executable, "-P", "-m", "sizewise", *sys.argv[1:]]
    os.execv(sys.executable, [*script, *(f"{pid}:{each.fileno()}" for pid, each in children.items()), "--", *again])


def _inherited(descriptors: str) -> list[list[socket.socket]]:
    return [[socket.socket(fileno=int(each)) for each in part.split("+")] for part in descriptors.split("/")]
