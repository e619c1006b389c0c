"""The application's log files, which may have been rotated since it opened them."""

import contextlib
import logging
import os
import sys
from pathlib import Path


def reopen_logs(*_: object) -> None:
    """Open the log files again. Only descriptors change, so this is safe in the middle of a write."""
    for handler in _file_handlers():
        with contextlib.suppress(OSError, ValueError):
            path, stream = Path(handler.baseFilename), handler.stream
            if stream and not (path.exists() and os.path.samestat(path.stat(), os.fstat(stream.fileno()))):
                with path.open("ab") as new:
                    os.dup2(new.fileno(), stream.fileno(), inheritable=False)


def renew_logs() -> None:
    """Update a new child's log handlers. Otherwise each child would rotate again, and overwrite a log."""
    reopen_logs()
    if rotating := sys.modules.get("logging.handlers"):
        for handler in _file_handlers():
            if isinstance(handler, rotating.TimedRotatingFileHandler):
                with contextlib.suppress(OSError):
                    handler.rolloverAt = handler.computeRollover(int(os.path.getmtime(handler.baseFilename)))  # noqa: PTH204


def _file_handlers() -> set[logging.FileHandler]:
    loggers = logging.root, *logging.root.manager.loggerDict.values()
    handlers = (handler for logger in loggers for handler in getattr(logger, "handlers", ()))
    return {each for each in handlers if isinstance(each, logging.FileHandler)}
