"""A process that holds the user's application.

    python -m sizewise.child ORDERS DESCRIPTOR

It loads the application, and sends a `Greeting` over the socket DESCRIPTOR. Then it is either a template, which
forks a child for each socket that it is sent, or else a child itself.
"""

import contextlib
import gc
import os
import signal
import socket
import sys
import traceback
from collections.abc import Callable
from pathlib import Path

import msgspec

from sizewise.child import wsgi
from sizewise.child.fork_safety import ForkSafety
from sizewise.child.frameworks import framework_in_memory
from sizewise.child.greeting import PROTOCOL, Greeting, Orders, greet
from sizewise.child.habits import open_server_logs, outlive_sigterm
from sizewise.child.loading import describe, load, sources, warm_up
from sizewise.child.log_files import renew_logs, reopen_logs
from sizewise.child.numeric import limit_tokenizers
from sizewise.child.prometheus import reuse_metric_files
from sizewise.child.stacks import show_stack_on_signal
from sizewise.child.template import fork_on_demand
from sizewise.config.gunicorn import Hooks
from sizewise.errors import UsageError


def _prepare(orders: Orders) -> tuple[object, Callable[[socket.socket, Greeting], None]]:
    """Gives the application, and the function that greets the worker and then serves it."""
    if orders.interface == "asgi":
        from sizewise.child import asgi

        return asgi.prepare(orders)
    application = load(orders.target, "wsgi")

    def serve(channel: socket.socket, greeting: Greeting) -> None:
        greet(channel, greeting)
        wsgi.Server(channel, application, orders.root_path).run()

    return application, serve


def main() -> None:
    orders, descriptor = msgspec.json.decode(sys.argv[1], type=Orders), int(sys.argv[2])
    del sys.argv[1:]  # The application may have a parser of its own.
    channel = socket.socket(fileno=descriptor)
    channel.set_inheritable(False)
    if orders.protocol != PROTOCOL:
        greet(channel, Greeting(error="Sizewise itself has been upgraded, which takes a restart"))
        return
    safety = ForkSafety()
    signal.signal(signal.SIGUSR1, reopen_logs)
    reuse_metric_files()
    open_server_logs(orders.log_level)
    try:
        with safety.watching():
            hooks = Hooks(Path(orders.gunicorn_config) if orders.gunicorn_config else None)
            application, serve = _prepare(orders)
            flaw = warm_up()
            limit_tokenizers()
    except (Exception, SystemExit) as error:
        if orders.tracebacks:
            traceback.print_exc()
        greet(channel, Greeting(error=describe(error)))
        return
    outlive_sigterm()
    gc.collect()
    hazard = "" if orders.preload is False else safety.prepare()
    greeting = Greeting(os.getpid(), hazard=hazard, flaw=flaw, sources=sources(), framework=framework_in_memory())
    gc.freeze()  # A collection writes to every object that it visits, and so would copy every shared page.
    if orders.preload or (orders.preload is None and not hazard):
        greet(channel, msgspec.structs.replace(greeting, template=True))
        if not (forked := fork_on_demand(channel)):
            return
        channel, greeting = forked, Greeting(os.getpid())
        outlive_sigterm()
        renew_logs()
        safety.after_fork()
    os.register_at_fork(after_in_child=channel.close)  # Or the application's own forks would hide our end.
    show_stack_on_signal()
    try:
        hooks.run("post_fork", os.getpid(), application)
        hooks.run("post_worker_init", os.getpid(), application)
    except UsageError as error:
        greet(channel, Greeting(error=str(error)))
        return
    try:
        serve(channel, greeting)
    finally:
        hooks.run_and_log("worker_exit", os.getpid())


if __name__ == "__main__":
    with contextlib.suppress(ConnectionError):  # The worker is gone.
        main()
