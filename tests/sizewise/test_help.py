import re
import runpy
import shlex
from itertools import takewhile
from pathlib import Path

import pytest

from sizewise.cli import COMMANDS, _with_sweeps, make_app
from tests.integration.runs import run


@pytest.mark.parametrize("command", ["up", "worker"])
def test_the_application_leads_and_research_comes_last(command):
    text = run(f"{command} --help", env={"COLUMNS": "300"})[0]
    assert text.index("--wsgi") < text.index("--listen") < text.index("--max-body") < text.index("--scheduler")
    assert {"1GiB", "10ms", "10m", "1h", "127.0.0.0/8,::1"} <= set(re.findall(r"\[default: (.*?)\]", text))


def test_a_flags_text_is_not_broken_where_its_docstring_is():
    assert "in place of {port} in the command." in run("up --help", env={"COLUMNS": "300"})[0]


def test_no_default_is_shown_as_python_would(capsys):
    for command in COMMANDS:
        make_app(command)([command, "--help"])
        assert (
            not re.findall(r"default:\W+(?:\(|None|False|\d+\.0\]|\])", text := capsys.readouterr().out)
            and "Usage" in text
        )


def manual_lines():
    root = Path(__file__).parents[2]
    for page in (root / "README.md", *sorted(root.glob("docs/**/*.md"))):
        text = page.read_text().replace("\\\n", " ")
        blocks = "\n".join(re.findall(r"^```(?:sh|console)\n(.*?)^```", text, re.M | re.S))
        for line in re.findall(r"^(?:\$ )?sizewise (.*)", blocks, re.M) + re.findall(
            r"`sizewise (\w+ --[\w-]+ [^`…]*)`", text
        ):
            words = shlex.shlex(line, posix=True, punctuation_chars="&|>")
            words.whitespace_split = True
            yield pytest.param(
                list(takewhile(lambda word: word[:1] not in "&|>", words)), id=f"{page.stem}: {line[:40]}"
            )


@pytest.mark.parametrize(
    "words", [*manual_lines(), ["up", "--access-log", "-"], ["dispatcher", "--access-log", "-"]]
)
def test_every_command_line_of_the_manual_is_understood(words):
    command, *_ = make_app(words[0]).parse_args(_with_sweeps(words), exit_on_error=False, print_error=False)
    assert command.__name__ == words[0] or "--help" in words


def test_the_reference_gives_a_switch_no_value():
    page = (Path(__file__).parents[2] / "docs/reference/flags.md").read_text()
    assert all(f"| `{flag}` |" in page for flag in ("--reload", "--preload, --no-preload", "--chdir PATH"))


def test_the_generated_reference_is_current():
    docs = Path(__file__).parents[2] / "docs"
    for name, make in runpy.run_path(docs / "make_reference.py")["PAGES"].items():
        assert (docs / "reference" / name).read_text() == make()
