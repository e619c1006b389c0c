"""Print ten minutes of a made-up nginx log: quick lookups, searches and slow exports, on four servers that
queue."""

import signal
from datetime import UTC, datetime
from random import Random

RATE, START = 30, datetime(2025, 3, 4, 9, tzinfo=UTC).timestamp()
PAGES = {"/item": (90, 0.02), "/search": (9, 0.25), "/export": (1, 4.0)}
"""The share of each page, and the median of its work in seconds."""

signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # End quietly under `| head`.
rng, now, ends, lines = Random(1), START, [[], [], [], []], []
while (now := now + rng.expovariate(RATE)) < START + 600:
    [page] = rng.choices(list(PAGES), [share for share, _ in PAGES.values()])
    ends = [[end for end in each if end > now] for each in ends]
    server = min(rng.sample(range(4), 4), key=lambda each: len(ends[each]))  # Least connections.
    ends[server].append(end := max([now, *ends[server]]) + PAGES[page][1] * rng.lognormvariate(0, 0.6))
    opening = (
        f'127.0.0.1 - - [{datetime.fromtimestamp(end, UTC):%d/%b/%Y:%H:%M:%S %z}] "GET {page} HTTP/1.1" 200 512'
    )
    lines.append((end, f'{opening} "-" "-" {end - now:.3f} {end:.3f} 127.0.0.1:{8001 + server}'))
print(*(line for _, line in sorted(lines)), sep="\n")
