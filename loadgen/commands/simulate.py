"""`sizewise simulate`."""

from sizewise.loadgen import api
from sizewise.loadgen.api.keywords import Sweeps, keywords_of, sweeps_of
from sizewise.loadgen.reports.output import Output
from sizewise.loadgen.simulation.trials import TrialOptions
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.options import WorkloadOptions


def simulate(
    *setups: str,
    cluster: Cluster = Cluster(),
    workload: WorkloadOptions = WorkloadOptions(),
    trials: TrialOptions = TrialOptions(),
    output: Output = Output(),
    sweep: Sweeps = (),
) -> None:
    """Measure setups in virtual time, with the same policies and schedulers that run live.

    A trial has 100,000 jobs unless --duration, --jobs or a trace says otherwise. A list such as --dispatchers 1,4
    is a sweep.

    Parameters
    ----------
    setups
        Each is POLICY/SCHEDULER, such as jsq/ps, or the word default.
    """
    flags = keywords_of(cluster, workload, trials) | sweeps_of(sweep)
    with output.showing() as runs:
        api.simulate(*setups, **flags, records=False, out=output.out, verbose=True, on_run=runs.append)
