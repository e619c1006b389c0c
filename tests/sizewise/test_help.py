import re

import pytest

from sizewise.cli import COMMANDS, make_app
from tests.integration.runs import run


@pytest.mark.parametrize("command", ["up", "worker"])
def test_the_application_leads_and_research_comes_last(command):
    text = run(f"{command} --help", env={"COLUMNS": "300"})[0]
    assert text.index("--wsgi") < text.index("--listen") < text.index("--max-body") < text.index("--scheduler")
    assert {"1GiB", "10ms", "10m", "1h", "127.0.0.0/8,::1"} <= set(re.findall(r"\[default: (.*?)\]", text))


def test_no_default_is_shown_as_python_would(capsys):
    for command in COMMANDS:
        make_app(command)([command, "--help"])
        assert (
            not re.findall(r"default:\W+(?:\(|None|False|\d+\.0\]|\])", text := capsys.readouterr().out)
            and "Usage" in text
        )
