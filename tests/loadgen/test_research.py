"""The Python API, as a researcher first tries it."""

import json
import math

import pytest

import sizewise
from sizewise.dispatcher.policies import Policy
from sizewise.worker.schedulers import Ranked
from tests.integration.mirrors import APPS

SMALL = {"sizes": "exp:mean=2ms", "load": 0.8, "jobs": 200}


class PowerD(Policy):
    def __init__(self, d: int = 2):
        self.d = d

    def choose(self, job, workers, now, rng):
        return min(rng.sample(workers, min(self.d, len(workers))), key=lambda each: each.jobs)


class Index(Policy):
    def choose(self, job, workers, now, rng):
        return 0


class NotANumber(Ranked):
    def rank(self, job):
        return math.nan


def test_any_list_is_swept():
    runs = sizewise.simulate("jsq/srpt", workers=[2, 3], size_noise=[0, 1], **SMALL)
    assert [(run.details["workers"], run.details["size_noise"]) for run in runs] == [(2, 0), (2, 1), (3, 0), (3, 1)]
    assert runs[1].setup == "jsq/srpt (workers=2, size_noise=1)" and {run.load for run in runs} == {0.8}
    assert runs[3].mean == sizewise.simulate("jsq/srpt", workers=3, size_noise=1, **SMALL)[0].mean != runs[2].mean


def test_a_setup_takes_parameters_and_a_label():
    setups = (
        sizewise.setup(PowerD, "fcfs", d=1),
        sizewise.setup(PowerD, "fcfs", d=4, guarded=True, label="Best of 4"),
    )
    one, four = sizewise.simulate(*setups, workers=4, **SMALL)
    assert (one.setup, four.setup) == ("PowerD:d=1/fcfs", "Best of 4") and four.mean < one.mean


@pytest.mark.parametrize(
    ("own", "words"), [(Index, "Index.choose gave 0"), (NotANumber, "NotANumber.rank gave nan")]
)
def test_a_mistake_in_an_own_class_is_named(own, words):
    with pytest.raises(sizewise.SizewiseError, match=words):
        sizewise.simulate(own, **SMALL)


def test_compare_tries_a_scheduler_on_an_application_in_trials(tmp_path, monkeypatch):
    (requests := tmp_path / "requests.jsonl").write_text(json.dumps({"target": "/burn?seconds=0.002"}))
    monkeypatch.chdir(APPS)
    more = {"rate": 100, "duration": 0.5, "workers": 1, "wsgi": "mirror:wsgi", "replay": requests}
    [whole], [warm] = sizewise.compare("jsq/fb", trials=2, **more), sizewise.compare("jsq/fb", warmup=0.5, **more)
    assert (whole.task, whole.errors) == ("wsgi", 0) and whole.ci95 and 0 < warm.jobs < whole.jobs / 2.5
