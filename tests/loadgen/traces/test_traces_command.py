"""`sizewise trace`, on small files and on real workloads where those are at hand."""

import gzip
import json
import subprocess
import sys
from pathlib import Path

import pytest

from sizewise.cli import make_app

REAL = Path(__file__).parents[4] / "shared" / "traces"


@pytest.fixture
def trace(capsys):
    def run(*arguments):
        make_app()(["trace", *map(str, arguments)], exit_on_error=False)
        return capsys.readouterr().out

    return run


def piped(content):
    command = [sys.executable, "-m", "sizewise", "trace", "-", "--json"]
    return subprocess.run(command, input=content, capture_output=True)


def test_the_figures_of_a_gzipped_trace_on_standard_input():
    rows = "".join(f"{time},1\n" for time in range(99))
    result = piped(gzip.compress(f"time,size\n{rows}200,101\n201,?\n".encode()))
    expected = {"jobs": 100, "skipped": 1, "first_skipped_line": 102, "span": 200, "rate": 0.5}
    expected |= {"mean_size": 2, "p50_size": 1, "max_size": 101, "c2": 24.75, "largest_share": 0.505}
    facts = json.loads(result.stdout)
    assert {key: facts[key] for key in expected} == pytest.approx(expected)
    assert not result.stderr


def test_empty_input_is_one_line_and_status_2():
    result = piped(b"")
    assert (result.returncode, result.stderr) == (2, b"sizewise: cannot read standard input: it is empty\n")


def test_the_text_says_how_it_read_and_shows_bad_lines_harmlessly(trace, tmp_path):
    (tmp_path / "log").write_text("ts,tokens\n1700000000000,10\n1700000001000,30\n1,[red]\x1b[2J\n")
    text = trace(tmp_path / "log")
    for part in ("Unix time in ms", "--size-unit", "20 tokens", r"first line 4: '1,[red]\x1b[2J'"):
        assert part in text


def test_sizes_that_are_all_0_have_no_c2(trace, tmp_path):
    (tmp_path / "log").write_text("size\n0\n")
    assert json.loads(trace(tmp_path / "log", "--json"))["c2"] is None
    assert "C²" not in trace(tmp_path / "log")


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (
            [
                "TIMESTAMP,ContextTokens,GeneratedTokens",
                "2023-01-01 10:00:00.2500000,900,10",
                "2023-01-01 10:00:02.7500000,50,30",
            ],
            {"jobs": 2, "mean_size": 20, "span": 2.5},
        ),
        (
            ["; MaxProcs: 64", "1 0 -1 100 64" + " -1" * 13, "2 40 -1 300 2" + " -1" * 13],
            {"jobs": 2, "mean_size": 200, "max_slots": 64},
        ),
        (
            [
                f"lb haproxy[7]: ::1:5 [05/Aug/2012:00:50:1{n}.000] www app/a 1/2/3/{tr}/106 200 9 - - ---- "
                f'1/1/0/0/0 0/0 "GET / HTTP/1.1"'
                for n, tr in enumerate((90, -1, 90))
            ],
            {"jobs": 2, "skipped": 1, "mean_size": 0.1},
        ),
    ],
    ids=["azure", "swf", "haproxy"],
)
def test_files_in_the_shape_of_the_real_workloads(trace, tmp_path, lines, expected):
    (tmp_path / "log").write_text("\n".join(lines))
    facts = json.loads(trace(tmp_path / "log", "--json"))
    assert {key: facts[key] for key in expected} == pytest.approx(expected)


@pytest.mark.skipif(not REAL.is_dir(), reason="the real workloads are not beside the checkout")
@pytest.mark.parametrize(
    ("file", "flags", "expected"),
    [
        ("AzureLLMInferenceTrace_code.csv", "", {"jobs": 8819, "mean_size": 27.883, "span": 3435.9}),
        (
            "AzureLLMInferenceTrace_code.csv",
            "--size-column GeneratedTokens --size-unit 0.1ms",
            {"mean_size": 0.0027883, "span": 3435.9},
        ),
        ("haproxy.log", "", {"jobs": 1956, "skipped": 43, "mean_size": 0.41198, "max_size": 51.803}),
        ("NASA-iPSC-1993-3.1-cln.swf.gz", "", {"jobs": 18239, "mean_size": 764.89, "max_slots": 128}),
    ],
)
def test_real_workloads(trace, file, flags, expected):
    facts = json.loads(trace(REAL / file, "--json", *flags.split()))
    assert {key: facts[key] for key in expected} == pytest.approx(expected, rel=2e-5)
