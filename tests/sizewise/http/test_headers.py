import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from multidict import CIMultiDict

from sizewise.errors import Refusal
from sizewise.http.headers import read_job
from sizewise.model.job import Job
from tests.seeded import examples

NAMES = "Job-Size", "Job-Work", "Job-Value", "Job-Slots"
MAX_SIZE = 60
texts = st.one_of(
    st.text(st.characters(exclude_categories=())),
    st.text("0123456789.+-eEmsu_ "),
    st.floats().map(str),
    st.integers().map(str),
    st.sampled_from(["9" * 5000, "1e400", "٣", "\x00"]),
)


@examples(600)
@given(st.lists(st.tuples(st.sampled_from(NAMES), texts), max_size=3))
def test_any_headers_give_a_sound_job_or_a_400_that_names_the_header(headers):
    job = Job(0, 0.01)
    try:
        declared = read_job(job, CIMultiDict(headers), MAX_SIZE)
    except Refusal as refusal:
        assert refusal.status == 400 and str(refusal).split()[0] in dict(headers)
        assert str(refusal).isprintable() and len(str(refusal)) < 1000
    else:
        assert declared == ("Job-Size" in dict(headers))
        assert 0 <= job.size <= MAX_SIZE and (0 <= job.work <= MAX_SIZE or job.work == math.inf)
        assert 0 <= job.value <= 1e12 and 1 <= job.slots <= 65536


def test_a_header_may_repeat_only_with_the_same_text():
    job = Job(0, 0.01)
    read_job(job, CIMultiDict([("job-size", "25ms"), ("JOB-SIZE", "25ms"), ("Job-Slots", "4")]), MAX_SIZE)
    assert (job.size, job.slots) == (0.025, 4)
    with pytest.raises(Refusal, match="Job-Size is given more than once"):
        read_job(job, CIMultiDict([("Job-Size", "1"), ("Job-Size", "2")]), MAX_SIZE)
