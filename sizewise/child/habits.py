"""What an application can count on under gunicorn and uvicorn: their loggers, and outliving a SIGTERM."""

import logging
import os
import signal
import sys


def open_server_logs(level: str) -> None:
    """Applications often log to `gunicorn.error`, or borrow its handlers and its level."""
    handler, logger = logging.StreamHandler(sys.stderr), logging.getLogger("gunicorn.error")
    layout = "[%(asctime)s] [%(process)d] [%(levelname)s] %(message)s"
    handler.setFormatter(logging.Formatter(layout, "%Y-%m-%d %H:%M:%S %z"))
    logger.addHandler(handler)
    logger.setLevel(level.upper())
    logger.propagate = False


def is_from_application(record: logging.LogRecord) -> bool:
    """A filter for `uvicorn.error`. Each copy would otherwise tell of its start and its stop."""
    return record.levelno > logging.INFO or f"{os.sep}uvicorn{os.sep}" not in record.pathname


def outlive_sigterm() -> None:
    """systemd and Heroku send it to every process. The worker dismisses us once our requests are done.

    Whatever the application forks or runs still ends on it, as `Process.terminate` expects.
    """
    if signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
        signal.signal(signal.SIGTERM, _ignore)
        signal.siginterrupt(signal.SIGTERM, False)
        os.register_at_fork(after_in_child=_restore)


def _ignore(*_: object) -> None:
    """Unlike SIG_IGN, a handler is not passed on to a program."""


def _restore() -> None:
    if signal.getsignal(signal.SIGTERM) is _ignore:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
