"""Showing where a slow request is. The worker has just written to the log which request that is."""

import faulthandler
import signal
import sys
import traceback
from collections.abc import Iterator
from types import FrameType
from typing import Any

from sizewise.child.background import busy_threads

SHOW_STACK = signal.SIGRTMAX - 1


def show_stack_on_signal() -> None:
    """Make a signal print the stack. That works even while the interpreter is stuck in C."""
    faulthandler.register(SHOW_STACK, 2, all_threads=False)


def show_request(request_id: bytes) -> None:
    """Print an ASGI request's stack. One that awaits has no thread, and a sync view runs in another."""
    import asyncio  # A WSGI child does without it.

    text = ""
    for task in asyncio.all_tasks():
        frames = list(_awaiting(task.get_coro()))
        if any(_serves(frame, request_id) for frame in frames):
            stack = traceback.StackSummary.extract((frame, frame.f_lineno) for frame in frames)
            text = "Stack of its task (most recent call last):\n" + "".join(stack.format())
    for thread, frame in busy_threads():
        text += f"Stack of the thread {thread.name!r} (most recent call last):\n" + "".join(
            traceback.format_stack(frame, 12)
        )
    sys.stderr.write(text)


def _awaiting(step: Any) -> Iterator[FrameType]:
    while frame := getattr(step, "cr_frame", None) or getattr(step, "gi_frame", None):
        yield frame
        step = getattr(step, "cr_await", None) or getattr(step, "gi_yieldfrom", None)


def _serves(frame: FrameType, request_id: bytes) -> bool:
    scope = frame.f_locals.get("scope") if "scope" in frame.f_code.co_varnames else None
    return isinstance(scope, dict) and (b"x-request-id", request_id) in map(tuple, scope.get("headers", ()))
