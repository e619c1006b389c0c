"""Wording for errors of the network."""

import os
import socket
import ssl


def explain(error: BaseException) -> str:
    """The cause of a network error, without Python's wrapping."""
    if isinstance(error, TimeoutError):
        return "timed out"
    if isinstance(error, ssl.SSLError | socket.gaierror):
        return error.strerror or str(error)
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno)
    return str(error) or type(error).__name__
