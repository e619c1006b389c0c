"""`--decision-log`: a JSON line for each decision, and for each event that a policy's state follows from.

The live dispatcher and the simulator write the same lines. `docs/research/watch.md` has the format.
"""

from collections.abc import Callable
from typing import Any

import msgspec

from sizewise.dispatcher.view import WorkerView

FORMAT = 1


def plain(value: Any) -> Any:
    """What JSON makes of a policy's own objects. A worker stands as its name."""
    if isinstance(value, WorkerView):
        return value.name
    return value.tolist() if hasattr(value, "tolist") else list(value)


def as_hex(digest: int) -> str:
    """A digest has 61 bits, and most readers of JSON would round it as a number."""
    return f"0x{digest:016x}"


class DecisionLog:
    def __init__(self, write: Callable[[bytes], object], offset: float = 0.0, **context: object) -> None:
        """`offset` is added to each time, and `context` to each line."""
        self._write, self._offset, self._context = write, offset, context
        self._encode = msgspec.json.Encoder(enc_hook=plain).encode

    def add(self, event: str, now: float, **fields: object) -> None:
        line = {"format": FORMAT, "time": now + self._offset, **self._context, "event": event, **fields}
        self._write(self._encode(line) + b"\n")
