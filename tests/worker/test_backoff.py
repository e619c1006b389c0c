import pytest

from sizewise.runtime.backoff import Backoff


def test_the_pause_doubles_to_its_limit_and_starts_afresh_after_an_attempt_that_lasts():
    backoff = Backoff(longest=1.0)
    pauses = [backoff.failed(max(backoff.retry_at, 0.0)) for _ in range(6)]
    assert pauses == pytest.approx([0.1, 0.2, 0.4, 0.8, 1.0, 1.0])
    assert backoff.failed(backoff.retry_at - 0.3) == pytest.approx(0.3)
    assert backoff.failed(backoff.retry_at + 1.0) == pytest.approx(0.1)
