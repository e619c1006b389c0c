"""The report: one HTML file that needs no other file, no script and no network.

Every function here takes plain text and returns HTML. Only `page` takes HTML.
"""

from collections.abc import Iterable, Sequence
from html import escape
from importlib.metadata import version
from importlib.resources import files

from sizewise.loadgen.reports import plots
from sizewise.loadgen.reports.table import WORDS, columns_for, footer, route_columns
from sizewise.loadgen.results import FORMAT, Measured, Run


def render_report(results: list[Measured]) -> str:
    runs = [each.run for each in results]
    sweep = len(plots.heaviest(results)) < len(results)
    warnings = [
        f"{run.setup}{f' at load {run.load:.3g}' if sweep and run.load else ''}: {warning}"
        for run in runs
        for warning in run.warnings
    ]
    methods = {run.method for run in runs}
    how = "Measured live." if "live" in methods else "Simulated." if "simulated" in methods else "Predicted."
    return page(
        "Response times",
        paragraph(f"{how} {footer(runs)}"),
        paragraph(_shared(runs)) if runs else "",
        notes("Warnings", warnings),
        table(columns_for(runs)),
        table(by_route) if (by_route := route_columns(runs)) else "",
        figures(results),
    )


def _shared(runs: Sequence[Run]) -> str:
    """The parameters that all the runs have in common."""
    shared = (
        (k, v) for k, v in runs[0].parameters.items() if v and all(run.parameters.get(k) == v for run in runs)
    )
    return ", ".join(
        f"{name} = {value:g}" if type(value) is float else f"{name} = {value}" for name, value in shared
    )


def page(title: str, *sections: str) -> str:
    body = "\n".join(filter(None, sections))
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="format" content="{FORMAT}">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{escape(title)} · Sizewise</title>
<style>
{files(__package__).joinpath("report.css").read_text("utf-8")}</style>
<header><p>Sizewise</p><h1>{escape(title)}</h1></header>
<main>
{body}
</main>
<footer>Response time runs from a job's scheduled arrival to the end of its response. Slowdown is that time over
the job's own service time. Made by Sizewise {escape(version("sizewise"))}.</footer>
</html>
"""


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def notes(heading: str, items: Sequence[str]) -> str:
    listed = "".join(f"<li>{escape(item)}</li>" for item in items)
    return f'<aside class="card"><h2>{escape(heading)}</h2><ul>{listed}</ul></aside>' if items else ""


def card(heading: str, paragraphs: Iterable[str], command: str) -> str:
    text = "".join(map(paragraph, paragraphs))
    return f'<section class="card"><h2>{escape(heading)}</h2>{text}<pre>{escape(command)}</pre></section>'


def table(columns: Sequence[tuple[str, Sequence[str]]]) -> str:
    """From the heading and the cells of each column."""
    kinds = [' class="words"' if heading in WORDS else "" for heading, _ in columns]

    def row(tag: str, cells: Iterable[str]) -> str:
        marked = (f"<{tag}{kind}>{escape(cell)}</{tag}>" for kind, cell in zip(kinds, cells, strict=True))
        return f"<tr>{''.join(marked)}</tr>\n"

    head = row("th", (heading for heading, _ in columns))
    body = "".join(row("td", cells) for cells in zip(*(cells for _, cells in columns), strict=True))
    return f'<div class="card table" tabindex="0"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def figures(results: Sequence[Measured]) -> str:
    """Every plot that has something to show."""
    at, shown = "", plots.heaviest(results)
    if len(shown) < len(results):
        run = shown[0].run
        at = f" at load {run.load:.3g}" if run.load else f" at {run.rate:,.4g} jobs a second"
    failed = " Jobs that failed are left out." if any(each.run.errors for each in shown) else ""
    intervals = " {} are 95% intervals." if any(each.run.ci95 for each in results) else ""
    captions = {
        "mean_by_load": ("Mean against load", f"Lower is better.{intervals.format('Bands')}"),
        "p99_by_load": ("99th percentile against load", "Lower is better."),
        "mean": (f"Mean{at}", f"Shorter is better.{intervals.format('Whiskers')}"),
        "p99": (f"99th percentile{at}", "One job in a hundred took longer."),
        "tail": (f"The tail{at}", f"Further left is faster.{failed}"),
        "slowdown_by_size": (f"Slowdown by size{at}", "At 1× a job never waited."),
    }
    card = '<figure class="card"><figcaption><h2>{}</h2><p>{}</p></figcaption>{}</figure>'
    cards = "".join(card.format(*captions[name], plots.svg(each)) for name, each in plots.draw_all(results).items())
    return f'<div class="figures">{cards}</div>' if cards else ""
