"""Who has spent the CPU, and how much is asked for. No I/O happens here."""

from collections import Counter, deque

OTHER = "other"
_PERIOD, _PERIODS = 60.0, 5
_MAX_KEYS, _MAX_LABELS = 2000, 50
_NOTABLE_WORK, _NOTABLE_REQUESTS = 0.1, 20
_DEMAND_SPAN = 60


class WorkAccounts:
    """Work by a key that clients choose, such as a route. Only a few keys that matter ever become labels."""

    def __init__(self, now: float) -> None:
        self._periods: deque[dict[str, list[float]]] = deque([{}], maxlen=_PERIODS)
        """For each key: its work, its requests, and the part of that work which no total has yet."""
        self._ends = now + _PERIOD
        self._totals = {OTHER: 0.0}

    def add(self, key: str, work: float) -> None:
        period = self._periods[-1]
        if not (account := period.get(key)):
            has_room = len(period) < _MAX_KEYS or key in self._totals
            account = period.setdefault(key if has_room else OTHER, [0.0, 0, 0.0])
        account[0] += work
        account[1] += 1
        account[2] += work

    def advance(self, now: float) -> None:
        while now >= self._ends:
            self.totals()
            if len(self._periods) == _PERIODS:
                self._totals[OTHER] += sum(account[2] for account in self._periods[0].values())
            self._periods.append({})
            self._ends = max(self._ends + _PERIOD, now - _PERIODS * _PERIOD)

    def recent(self, column: int = 0) -> Counter[str]:
        """The work of the last few minutes."""
        sums: Counter[str] = Counter()
        for period in self._periods:
            sums.update({key: account[column] for key, account in period.items()})
        return sums

    def totals(self) -> dict[str, float]:
        """A key takes the label of one that has lately had under half its work."""
        work, requests, totals = self.recent(), self.recent(1), self._totals
        for key, seconds in work.most_common(_MAX_LABELS):
            if key not in totals and (seconds >= _NOTABLE_WORK or requests[key] >= _NOTABLE_REQUESTS):
                if len(totals) > _MAX_LABELS:
                    least = min(totals.keys() - {OTHER}, key=work.__getitem__)
                    if 2 * work[least] >= seconds:
                        break
                    del totals[least]
                totals[key] = 0.0
        for period in self._periods:
            for key in period.keys() & totals.keys():
                totals[key], period[key][2] = totals[key] + period[key][2], 0.0
        return dict(totals)


class Demand:
    """The rate of a running total of work, over the last minute."""

    def __init__(self, now: float) -> None:
        self._samples = deque([(now, 0.0)])

    def rate(self, total: float, now: float) -> float:
        samples = self._samples
        if now >= samples[-1][0] + 1:
            samples.append((now, total))
        while len(samples) > 1 and samples[1][0] <= now - _DEMAND_SPAN:
            samples.popleft()
        return max(total - samples[0][1], 0.0) / max(now - samples[0][0], 1.0)
