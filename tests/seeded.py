"""Hypothesis, set to try the same examples on every run."""

from hypothesis import settings
from hypothesis import strategies as st

generators = st.randoms(use_true_random=True)
"""Seeded by Hypothesis. Long random histories cost far less drawn from one of these than from strategies."""


def examples(count):
    return settings(max_examples=count, derandomize=True, deadline=None, database=None)
