from pytest import approx

from sizewise.dispatcher.view import BackendView, ReportedView
from sizewise.model.job import Job
from sizewise.wire.messages import Report


def state(view, now=0.0):
    return view.jobs, view.used, view.value, sorted(view.remaining(now))


def test_running_jobs_age_at_the_reported_pace_and_then_overrun():
    view = ReportedView("worker", slots=2)
    view.update(Report(0, 3, 3, running=[2.0, -1.0], pace=0.5, waiting=[7.0]), 10.0)
    assert [view.remaining(now) for now in (10, 12, 16)] == [[7, 2, 1], [7, 1, 2], [7, 1, 4]]


def test_a_job_is_counted_once_from_its_sending_to_the_report_that_covers_it():
    view = ReportedView("worker", slots=2)
    view.sent(Job(0, 1.0), 0.0)
    view.sent(Job(1, 5.0, value=3.0, slots=2), 0.0)
    assert state(view) == (2, 3, 4, [1, 5, 5])
    view.update(Report(1, 1, 1, 1.0, running=[1.0]), 0.0)
    assert state(view) == (2, 3, 4, [1, 5, 5])
    view.update(Report(2), 0.0)
    assert state(view) == (0, 0, 0, [])


def test_without_reports_answered_jobs_are_forgotten():
    view = ReportedView("worker")
    first, second, third = (Job(n, float(n)) for n in (1, 2, 3))
    for job in (first, second, third):
        view.sent(job, 0.0)
    view.released(second, 0.0)
    assert state(view) == (2, 2, 2, [1, 3])
    view.update(Report(2, 1, 1, 1.0, running=[1.0]), 0.0)
    assert state(view) == (2, 2, 2, [1, 3])


def test_a_report_of_more_jobs_than_were_sent_does_no_harm():
    view = ReportedView("worker")
    view.update(Report(received=99), 0.0)
    view.sent(Job(0, 1.0), 0.0)
    assert state(view) == (1, 1, 1, [1])


def test_a_sketch_stands_for_all_the_work():
    view = ReportedView("worker")
    view.update(Report(0, 100, 100, waiting=[1.0, 3.0]), 0.0)
    assert view.work(0.0) == approx(200)


def test_a_backend_is_taken_to_serve_the_oldest_first():
    view = BackendView("backend")
    first, second, third = (Job(n, 5.0) for n in range(3))
    for job in (first, second, third):
        view.sent(job, 0.0)
    assert state(view, 2.0) == (3, 3, 3, [3, 5, 5])
    view.released(second, 2.0)
    view.released(first, 3.0)
    assert state(view, 4.0) == (1, 1, 1, [4])
