"""The report: what its plots draw, what it survives, and how it looks in a browser."""

import math
import re
from array import array
from xml.etree import ElementTree

import numpy as np
import pytest

from sizewise.cli import make_app
from sizewise.loadgen.reports import plots
from sizewise.loadgen.reports.html import render_report
from sizewise.loadgen.results import Measured, Records, Run
from sizewise.model.job import Job
from tests.browser import DESKTOP, PHONE, browser_page

pytestmark = pytest.mark.filterwarnings("error")

HOSTILE = '_$\\x$ <script>alert(1)</script> & "名"'


def measured(setup, jobs, failures=0, **figures):
    """From the size and the response time of each job."""
    records = Records()
    for size, response in jobs:
        records.add(Job(0, size, work=size), response, size, "worker-1")
    records.failures = [(Job(0, 1, work=1), 0.1, 503)] * failures
    run = records.summary(setup)
    for name, figure in {"method": "live", **figures}.items():
        setattr(run, name, figure)
    return Measured(run, records)


def headings(report):
    return re.findall("<figcaption><h2>(.*?)</h2>", report)


def written(folder, *arguments):
    flags = ["--sizes", "exp:mean=20ms", "--workers", "2", "--json", "--out", str(folder)]
    make_app()([*arguments, *flags], exit_on_error=False)
    return folder / "report.html"


def test_the_tail_gives_the_share_of_jobs_at_least_as_slow():
    [line] = plots.tail([measured("a", [(1, time) for time in range(1, 1001)])]).axes[0].lines
    times, shares = line.get_data()
    assert shares == pytest.approx((1001 - times) / 1000)
    assert (times.max(), shares.max()) == pytest.approx((1000, 1), abs=0.03)


def test_slowdown_is_averaged_over_jobs_of_like_size():
    jobs = [(0.001, 0.002), (0.001, 0.004), (1, 10), (0, 5)] * 50
    [line] = plots.slowdown_by_size([measured("a", jobs)]).axes[0].lines
    assert line.get_xydata() == pytest.approx(np.array([[0.001, 3], [1, 10]]))


def test_a_live_mean_stands_beside_the_simulated_one():
    results = [measured("a", [(1, 4)], simulated_mean=3), measured("b", [(1, 2)], simulated_mean=1)]
    assert [bar.get_width() for bar in plots.side_by_side(results).axes[0].patches] == [4, 3, 2, 1]


@pytest.mark.parametrize("swept", ["load", "rate"])
def test_a_sweep_is_drawn_in_order_and_the_other_plots_show_its_heaviest_run(swept):
    results = [measured("a", [(1, time)], **{swept: x}) for x, time in ((0.9, 10), (0.5, 2))]
    assert plots.against_load(results).axes[0].lines[0].get_xydata().tolist() == [[0.5, 2], [0.9, 10]]
    assert [list(line.get_xdata()) for line in plots.tail(results).axes[0].lines] == [[10]]
    assert re.search(r"The tail at (load )?0\.9", render_report(results))


def test_a_plot_stands_alone_as_a_file_and_is_the_same_each_time():
    first, second = (plots.svg(plots.tail([measured(HOSTILE + "\0", [(1, 2), (1, 3)])])) for _ in range(2))
    assert HOSTILE in "".join(ElementTree.fromstring(first).itertext())
    assert first == second


ODD = {
    "nothing": ([], []),
    "no jobs": ([measured("a", [])], []),
    "only errors": ([measured("a", [], failures=3), measured("b", [], failures=1)], []),
    "no time": ([measured("a", [(0, 0)] * 5), measured("b", [(0, 0)])], []),
    "size 0": ([measured("a", [(0, 1), (0, 2)])], ["The tail"]),
    "one job": ([measured("a", [(1, 1)]), measured("b", [], failures=1)], ["The tail", "Slowdown by size"]),
    "extremes": ([measured("a", [(1e-12, 1e-12), (1e12, 1e15)])], ["The tail", "Slowdown by size"]),
    "unstable": ([Measured(Run(setup=str(mean), mean=mean)) for mean in (1, 2, None, math.inf)], ["Mean"]),
}


@pytest.mark.parametrize("case", ODD)
def test_only_plots_with_something_to_show_are_drawn(case):
    results, expected = ODD[case]
    report = render_report(results)
    assert headings(report) == expected
    assert report.count("<tr>") == 1 + len(results)


def test_predictions_have_no_records(tmp_path):
    report = written(tmp_path, "predict", "random/fcfs", "random/srpt", "--load", "0.5,0.8").read_text()
    assert headings(report)[0] == "Mean against load"
    assert "The tail" not in report


def test_a_million_records_make_a_small_report():
    records, rng = Records(), np.random.default_rng(1)
    records.work = records.service = records.value = array("f", rng.exponential(1, 10**6).astype("f").tobytes())
    records.response = array("d", (rng.exponential(1, 10**6) + records.work).tobytes())
    report = render_report([Measured(records.summary("a"), records)])
    assert headings(report) == ["The tail", "Slowdown by size"]
    assert len(report) < 50_000


def test_a_sweep_needs_no_network_and_can_be_read_at_any_width(tmp_path):
    report = written(tmp_path, "simulate", "jsq/ps", "default", "--load", "0.5,0.9", "--jobs", "500")
    with browser_page() as page:
        requested = []
        page.on("request", lambda request: requested.append(request.url))
        page.goto(report.as_uri())
        assert requested == [report.as_uri()]
        assert page.locator("td:first-child").all_inner_texts() == ["jsq/ps", "default"] * 2
        assert page.locator("figure svg").count() == 6
        for width in (PHONE, DESKTOP):
            page.set_viewport_size({"width": width, "height": 900})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.evaluate(SMALLEST_TEXT) >= 9
            assert page.evaluate(CLIPPED_TEXTS) == []


def test_names_and_warnings_stay_text(tmp_path):
    names = [HOSTILE, "http://" + "long" * 50]
    results = [measured(name, [(1, 2), (2, 3)], warnings=["<b>late</b>"], simulated_mean=2) for name in names]
    with browser_page(PHONE) as page:
        page.set_content(render_report(results))
        assert page.locator("script, b").count() == 0
        assert page.locator("td:first-child").all_inner_texts() == names
        assert page.locator("li").first.inner_text() == f"{HOSTILE}: <b>late</b>"
        assert page.locator("svg text").all_text_contents().count(HOSTILE) == 4
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE


SMALLEST_TEXT = """Math.min(...[...document.querySelectorAll("svg text")].map(text => {
    const {a, b} = text.getScreenCTM();
    return parseFloat(getComputedStyle(text).fontSize) * Math.hypot(a, b);
}))"""
CLIPPED_TEXTS = """[...document.querySelectorAll("svg text")].filter(text => {
    const own = text.getBoundingClientRect(), plot = text.ownerSVGElement.getBoundingClientRect();
    return own.left < plot.left - 1 || own.right > plot.right + 1 || own.bottom > plot.bottom + 1;
}).map(text => text.textContent)"""
