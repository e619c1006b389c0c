"""`advise --p99`: how much more traffic fits before a stated p99 is passed."""

from dataclasses import replace

from sizewise.config.units import format_time
from sizewise.loadgen.advice.ranking import Ranking, cluster_for
from sizewise.loadgen.advice.scenario import Scenario
from sizewise.loadgen.notices import progress
from sizewise.loadgen.simulation.trials import Experiment, simulate_all

_LOADS = 0.02, 1.0
"""The range to search. Beyond it the queue grows without end, whatever a short log shows."""
_HALVINGS = 7


def headroom(scenario: Scenario, ranking: Ranking, p99: float) -> float:
    """The factor by which the arrivals can speed up under the advised setup; 0 if no load is light enough."""
    setup, workload = ranking.verdict(preemptible=True).choice.setup, scenario.workload
    (low, high), fitting = _LOADS, 0.0
    with progress("Finding the headroom", _HALVINGS) as tick:
        for _ in range(_HALVINGS):
            load = (low * high) ** 0.5
            faster = replace(workload, rate=workload.rate * load / scenario.load, size_noise=ranking.noise)
            [result] = simulate_all([Experiment(setup, cluster_for(setup, scenario), faster)], tick)
            if result.run.p99 is not None and result.run.p99 <= p99:
                low = fitting = load
            else:
                high = load
    return fitting / scenario.load


def in_words(factor: float, p99: float) -> str:
    limit = f"the p99 passes {format_time(p99)}"
    if not factor:
        return f"Headroom: none. Even on nearly idle workers {limit}, because the requests themselves take longer."
    if factor < 1:
        return f"Headroom: none. Under the advised setup {limit} at {factor:.0%} of this traffic."
    return f"Headroom: under the advised setup, {factor - 1:.0%} more traffic fits before {limit}."
