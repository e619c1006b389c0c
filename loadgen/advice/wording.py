"""The advice as its reader gets it: as text, as JSON and as a report."""

import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import msgspec

from sizewise.config.units import format_time
from sizewise.loadgen.advice.headroom import in_words
from sizewise.loadgen.advice.launch import dispatcher_command, up_command
from sizewise.loadgen.advice.ranking import TIE, Entry, Goal, Ranking, Verdict, figure_of
from sizewise.loadgen.advice.routes import RouteRow, route_rows
from sizewise.loadgen.advice.scenario import Scenario, overloaded
from sizewise.loadgen.reports.table import WORDS, printable
from sizewise.loadgen.results import FORMAT, Measured
from sizewise.worker.schedulers import floor_for

_GOALS: dict[Goal, tuple[str, str]] = {
    "mean": ("mean", "mean response time"),
    "p99": ("p99", "99th percentile"),
    "slowdown": ("slowdown", "mean slowdown"),
    "value": ("value × time", "value-weighted time"),
}
"""The heading of each goal's column, and its name in a sentence."""
_KINDS = {False: "If your servers cannot be preempted", True: "If your servers can be preempted"}
_WIDTH, _AGREEMENT = 100, 1.25


@dataclass(frozen=True)
class Advice:
    scenario: Scenario
    ranking: Ranking
    headroom: dict[str, float] | None = None

    @property
    def _guessed(self) -> bool:
        return bool(self.ranking.noise or self.scenario.learned)

    @cached_property
    def _notes(self) -> list[str]:
        notes, logged, today = list(self.scenario.notes), self.scenario.logged, self.ranking.today
        if logged and today and not 1 / _AGREEMENT <= figure_of(today.exact.run, "mean") / logged[0] <= _AGREEMENT:
            notes.append(
                "The replay of today's setup disagrees with the log, so do not trust these figures yet. "
                "Check --workers, --slots and --waiting, or measure with `sizewise compare OLD NEW --replay LOG`."
            )
        return notes + ([in_words(**self.headroom)] if self.headroom else [])

    @cached_property
    def _routes(self) -> list[RouteRow]:
        """Under today's setup or else the usual one, and then under each choice."""
        if not (self.scenario.learned and self.scenario.workload.trace):
            return []
        verdicts = [self.ranking.verdict(preemptible) for preemptible in _KINDS]
        entries = self.ranking.today or verdicts[-1].baseline, *(verdict.choice for verdict in verdicts)
        return route_rows(
            self.scenario.workload.trace, self.scenario.workload.routes, [entry.noisy for entry in entries]
        )

    def _tables(self) -> Iterator[list[tuple[str, list[str]]]]:
        if (logged := self.scenario.logged) and (today := self.ranking.today):
            yield [
                ("today", ["the log itself", f"replayed as {today.setup.name}"]),
                ("mean", [format_time(logged[0]), _shown(today.exact, "mean")]),
                ("p99", [format_time(logged[1]), _shown(today.exact, "p99")]),
            ]
        yield self._columns()
        if rows := self._routes:
            yield [
                ("route", [printable(row.route) for row in rows]),
                ("requests", [f"{row.requests:,}" for row in rows]),
                ("work", [f"{row.work_share:.0%}" for row in rows]),
                ("typical", [format_time(row.typical_size) for row in rows]),
                *((setup, [format_time(row.means[setup]) for row in rows]) for setup in rows[0].means),
            ]

    def text(self) -> str:
        """It ends with a command, which is never wrapped."""
        parts = [_wrapped(self._introduction())]
        parts += [_wrapped(f"Note: {note}") for note in self._notes]
        parts += map(_aligned, self._tables())
        for preemptible, kind in _KINDS.items():
            lines = (_wrapped(each, indent="  ") for each in self._sentences(preemptible))
            parts += ["\n".join([f"{kind}:", *lines]), f"    {self._command(preemptible)}"]
        return "\n\n".join(parts)

    def json(self) -> str:
        ranking, entries = self.ranking, self.ranking.best_first
        document = {
            "format": FORMAT,
            "rank_by": ranking.goal,
            "size_noise": ranking.noise,
            "load": self.scenario.load,
            "relative": not self.scenario.timed,
            "notes": self._notes,
            "learned_sizes": self.scenario.learned,
            "today": self._today(),
            **({"headroom": self.headroom} if self.headroom else {}),
            "routes": self._routes,
            "preemptible": self._facts(True),
            "not_preemptible": self._facts(False),
            "runs": [entry.noisy.run.to_dict() for entry in entries],
            "exact_runs": [entry.exact.run.to_dict() for entry in entries],
        }
        return msgspec.json.format(msgspec.json.encode(document)).decode()

    def report(self) -> str:
        from sizewise.loadgen.reports import html as report  # matplotlib takes a second to import.

        verdicts = [self.ranking.verdict(preemptible) for preemptible in _KINDS]
        named = {entry.setup for verdict in verdicts for entry in (verdict.choice, verdict.baseline)}
        return report.page(
            "Which setup to run",
            report.paragraph(self._introduction()),
            report.notes("Notes", self._notes),
            *(report.card(kind, self._sentences(each), self._command(each)) for each, kind in _KINDS.items()),
            *map(report.table, self._tables()),
            report.figures([entry.noisy for entry in self.ranking.best_first if entry.setup in named]),
        )

    def _introduction(self) -> str:
        cluster, workload, noise = self.scenario.cluster, self.scenario.workload, self.ranking.noise
        slots = f" of {cluster.slots:,} slots" if cluster.slots > 1 else ""
        sizes = (
            f"Sizes are noisy, a third of them wrong by more than a factor of {math.exp(noise):.3g}, "
            'except under "if exact".'
        )
        if self.scenario.learned:
            sizes = 'Sizes are learned from the requests, as a dispatcher would, except under "if exact".'
        return (
            f"Simulated {_counted(int(workload.expected_jobs), 'job')} on {_counted(cluster.workers, 'worker')}"
            f"{slots} at load {self.scenario.load:.3g}, and ranked the setups by {_GOALS[self.ranking.goal][1]}. "
            f"{sizes if self._guessed else 'Sizes are exact.'} "
            "A star marks the usual setups; jsq is least connections."
        )

    def _columns(self) -> list[tuple[str, list[str]]]:
        entries, goal = self.ranking.best_first, self.ranking.goal
        others = [each for each in _GOALS if each != goal and (each != "value" or self.scenario.valued)]
        exact = ("if exact", [_shown(entry.exact, goal) for entry in entries])
        first, *rest = [
            (_GOALS[each][0], [_shown(entry.noisy, each) for entry in entries]) for each in (goal, *others)
        ]
        return [
            ("setup", [entry.setup.name + " *" * entry.usual for entry in entries]),
            ("preempts", ["yes" if entry.preempts else "no" for entry in entries]),
            first,
            *([exact] if self._guessed else []),
            *rest,
            ("largest 1%", [format_time(_largest(entry)) for entry in entries]),
        ]

    def _sentences(self, preemptible: bool) -> Iterator[str]:
        verdict, goal = self.ranking.verdict(preemptible), self.ranking.goal
        choice, baseline = verdict.choice, verdict.baseline
        if choice.usual:
            yield (
                f"The gain is too small to be worth a change: no setup beats {choice.setup.name}, a usual one, "
                f"by more than {TIE:.0%}."
            )
        else:
            exact = f" ({_change(verdict.exact_gain)} with exact sizes)" if self._guessed else ""
            yield (
                f"Run {choice.setup.name}. Its {_GOALS[goal][1]} is {_shown(choice.noisy, goal)}, against "
                f"{_shown(baseline.noisy, goal)} for {baseline.setup.name}, the best of the usual setups: "
                f"{_change(verdict.gain)}{exact}."
                + (
                    f" It is within {TIE:.0%} of {verdict.leader.setup.name}."
                    if verdict.leader is not choice
                    else ""
                )
            )
            if verdict.small:
                yield "The gain is small, and may not be worth a change."
            yield _cost(verdict)
        if (today := self.ranking.today) and today not in (choice, baseline):
            yield f"Against today's {today.setup.name} that is {_change(self._gain_over(today, choice))}."
        if overloaded(self.scenario.load):
            yield "But first add workers: at this load no setup keeps up."
        if preemptible:
            if self.scenario.cluster.fair_share is None and not floor_for(choice.setup.scheduler, None, True):
                yield "Under this scheduler, clients have no guaranteed share unless you add --fair-share 0.5."
            yield "Add --wsgi MODULE:APP, --asgi MODULE:APP or --serve COMMAND to serve your own code:"
        else:
            copies = self.scenario.cluster.dispatchers
            each = f", and run {copies:,} of these, each with its own --listen" if copies > 1 else ""
            yield f"Put your servers' URLs in place of those below{each}:"

    def _command(self, preemptible: bool) -> str:
        command = up_command if preemptible else dispatcher_command
        return command(self.scenario, self.ranking.verdict(preemptible).choice)

    def _gain_over(self, today: Entry, choice: Entry) -> float:
        return 1 - self.ranking.score(choice.noisy) / (self.ranking.score(today.exact) or math.inf)

    def _today(self) -> dict[str, object] | None:
        if not ((found := self.scenario.today) and (today := self.ranking.today)):
            return None
        logged, run = self.scenario.logged or (None, None), today.exact.run
        return {
            "setup": found.setup,
            "waiting": found.model,
            "workers": found.cluster.workers,
            "slots": found.cluster.slots,
            **dict(zip(("logged_mean", "logged_p99"), logged, strict=True)),
            "replayed_mean": run.mean,
            "replayed_p99": run.p99,
        }

    def _facts(self, preemptible: bool) -> dict[str, object]:
        verdict = self.ranking.verdict(preemptible)
        return {
            "setup": verdict.choice.setup.name,
            "baseline": verdict.baseline.setup.name,
            "gain": verdict.gain,
            "exact_gain": verdict.exact_gain,
            "gain_over_today": self.ranking.today and self._gain_over(self.ranking.today, verdict.choice),
            "small_gain": verdict.small,
            "command": self._command(preemptible),
        }


def _cost(verdict: Verdict) -> str:
    after, before = _largest(verdict.choice), _largest(verdict.baseline)
    pay = "do not pay" if after <= before else "pay little" if after < 1.1 * before else "pay"
    return (
        f"The largest 1% of jobs {pay} for it: "
        f"they take {format_time(after)} on average, against {format_time(before)}."
    )


def _largest(entry: Entry) -> float:
    return entry.noisy.run.mean_largest or 0.0


def _shown(result: Measured, goal: Goal) -> str:
    figure = figure_of(result.run, goal)
    return f"{figure:,.2f}" if goal == "slowdown" else format_time(figure)


def _change(gain: float) -> str:
    if abs(gain) < 0.005:
        return "the same"
    if gain > 0.99:
        return "over 99% less"
    return f"{abs(gain):.0%} {'less' if gain > 0 else 'more'}"


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _wrapped(text: str, indent: str = "") -> str:
    lines = textwrap.fill(text, _WIDTH - len(indent), break_on_hyphens=False, break_long_words=False)
    return textwrap.indent(lines, indent)


def _aligned(columns: list[tuple[str, list[str]]]) -> str:
    padded = []
    for heading, cells in columns:
        width, pad = max(map(len, [heading, *cells])), str.ljust if heading in WORDS else str.rjust
        padded.append([pad(cell, width) for cell in (heading, *cells)])
    head, *rows = map("  ".join, zip(*padded, strict=True))
    return "\n".join([head, "─" * len(head), *rows])
