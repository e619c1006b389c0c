"""A user's scheduler whose rank depends on a job's age."""

import pytest

import sizewise
from sizewise.worker.schedulers import Ranked


class ByAge(Ranked):
    def rank(self, job):
        return job.age


class Sharing(ByAge):
    ties_share = True


class InSteps(ByAge):
    def next_change(self, job):
        return job.age + 0.02


class TwoLevels(Ranked):
    ties_share = True

    def rank(self, job):
        return job.age >= 1e9


def simulated(scheduler, sizes="const:size=1", **more):
    return sizewise.simulate(("random", scheduler), sizes=sizes, load=0.7, jobs=500, **more)[0]


@pytest.mark.parametrize(("scheduler", "tolerance"), [(Sharing, 1e-6), (InSteps, 0.03)])
def test_least_attained_service_comes_out_right(scheduler, tolerance):
    run = simulated(scheduler)
    assert run.mean == pytest.approx(simulated("fb").mean, rel=tolerance) and not run.warnings


@pytest.mark.parametrize(("scheduler", "same", "tolerance"), [(Sharing, "fb", 0.02), (TwoLevels, "ps", 1e-6)])
def test_ties_share_several_slots(scheduler, same, tolerance):
    ours, theirs = (simulated(each, "exp:mean=1", slots=3) for each in (scheduler, same))
    assert ours.mean == pytest.approx(theirs.mean, rel=tolerance)


def test_a_rank_that_grows_unannounced_gets_a_warning():
    assert "next_change" in simulated(ByAge).warnings[0]
    assert not simulated("examples.own_policy:EarliestDeadline").warnings


def test_a_next_change_that_lies_in_the_past_is_refused():
    with pytest.raises(sizewise.SizewiseError, match="must give a later age"):
        simulated(type("Past", (ByAge,), {"next_change": lambda self, job: -1}))


def test_the_example_of_a_new_jiq_beats_the_old():
    shape = {"workers": 40, "dispatchers": 4, "sizes": "exp:mean=1", "load": 0.9, "jobs": 5000}
    old, new = sizewise.simulate("jiq/srpt", "examples.own_jiq:IdleOrLightest/srpt", **shape)
    assert new.mean < old.mean and new.details["iqueue_misses"]
