"""The errors that Sizewise raises on purpose. Each message is one line that names the cause."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_NOT_IN_SERVER = "aiohttp", "cloudpickle", "loky", "matplotlib", "numpy", "psutil", "scipy"


class SizewiseError(Exception):
    """Something could not be done. A command prints the message and exits 1."""


class UsageError(SizewiseError, ValueError):
    """A flag, spec or file is wrong. A command prints the message and exits 2."""


class PeerError(SizewiseError):
    """The other end of a link broke the protocol. That link closes, and nothing else."""


class Refusal(SizewiseError):
    """A request gets an error status in place of its result. Metrics count it under `outcome`.

    With a `code`, it is also worded as OpenAI's clients expect an error.
    """

    def __init__(
        self, status: int, detail: str, outcome: str | None = None, code: str | None = None, retry_after: int = 1
    ) -> None:
        super().__init__(detail)
        self.status, self.code, self.retry_after = status, code, retry_after
        self.outcome = (
            outcome
            or {503: "shed", 504: "timeout"}.get(status)
            or ("invalid" if status < 500 else "application_error")
        )


def internal_error(error: Exception) -> Refusal:
    """Log an unexpected exception with its traceback, and return the answer for the request that it has hit."""
    logging.getLogger("sizewise").error("internal error: %s", type(error).__name__, exc_info=error)
    return Refusal(500, "an internal error occurred; the server's log has the cause")


@contextmanager
def needing_full_install(what: str) -> Iterator[None]:
    """Around imports of the libraries that the package `sizewise-server` leaves out."""
    try:
        yield
    except ImportError as error:
        cause = error.__cause__ or error
        if not isinstance(cause, ModuleNotFoundError) or (library := cause.name) not in _NOT_IN_SERVER:
            raise
        remedy = "install the full package, sizewise (in a clone: pip install .)"
        raise UsageError(f"{what} needs {library}, which sizewise-server leaves out; {remedy}") from None


def need_linux(what: str) -> None:
    if sys.platform != "linux":
        raise UsageError(f"{what} needs Linux; simulating, predicting and reading logs do not")


def one_line(error: Exception) -> str:
    """The message as a command prints it."""
    return " ".join(str(error).replace(": takes ", ": it takes ").split())


def quoted(text: object) -> str:
    """Someone else's text, made safe and short enough to stand in a message."""
    shown = str(text)
    return repr(shown if len(shown) <= 80 else shown[:77] + "...")
