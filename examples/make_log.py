"""Print ten minutes of a made-up nginx access log: many quick lookups, some searches and a few slow exports."""

import signal
from datetime import UTC, datetime, timedelta
from random import Random

RATE = 30
"""Requests a second."""
PAGES = {"/item": (90, 0.02), "/search": (9, 0.25), "/export": (1, 4.0)}
"""The share of each page, and the median of its request time in seconds."""

signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # End quietly under `| head`.
rng = Random(1)
now = datetime(2025, 3, 4, 9, tzinfo=UTC)
end = now + timedelta(minutes=10)
while (now := now + timedelta(seconds=rng.expovariate(RATE))) < end:
    [page] = rng.choices(list(PAGES), [share for share, _ in PAGES.values()])
    seconds = PAGES[page][1] * rng.lognormvariate(0, 0.6)
    print(f'127.0.0.1 - - [{now:%d/%b/%Y:%H:%M:%S %z}] "GET {page} HTTP/1.1" 200 512 "-" "-" rt={seconds:.3f}')
