"""The pause before a process is started again. `deploy/standalone/parent.py` needs this file to import nothing."""

_FIRST = 0.1


class Backoff:
    """The pause doubles up to `longest` seconds. It starts afresh once an attempt has lasted that long."""

    def __init__(self, longest: float = 10.0) -> None:
        self._longest, self._pause = longest, 0.0
        self.retry_at = float("-inf")

    def failed(self, now: float) -> float:
        """Returns the seconds until `retry_at`. A failure during a pause belongs to the one that began it."""
        if now >= self.retry_at:
            lasted = now >= self.retry_at + self._longest
            self._pause = _FIRST if lasted else min(2 * self._pause, self._longest)
            self.retry_at = now + self._pause
        return self.retry_at - now
