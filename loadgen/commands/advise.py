"""`sizewise advise`."""

import shlex
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from sizewise.config.setting_types import Count, Duration, Integer, Positive
from sizewise.errors import SizewiseError, UsageError
from sizewise.loadgen.advice.headroom import headroom
from sizewise.loadgen.advice.launch import cluster_file
from sizewise.loadgen.advice.ranking import Goal, rank
from sizewise.loadgen.advice.scenario import scenario_for
from sizewise.loadgen.advice.wording import Advice
from sizewise.loadgen.reports.output import claim
from sizewise.loadgen.traces import TraceOptions, examine_trace
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.limits import check_cluster
from sizewise.loadgen.workloads.options import Sigma

_CLUSTER_FILE = "cluster.toml"


def advise(
    file: Annotated[str, Parameter(allow_leading_hyphen=True)],
    /,
    *more: str,
    cluster: Cluster = Cluster(),
    rank_by: Goal = "mean",
    load: Positive | None = None,
    p99: Duration | None = None,
    waiting: Literal["auto", "shared", "queued", "none"] = "auto",
    size_noise: Sigma | None = None,
    jobs: Count = 20_000,
    poisson: bool = False,
    seed: Integer = 1,
    options: TraceOptions = TraceOptions(),
    json: bool = False,
    out: Path | None = None,
) -> None:
    """Simulate the usual setups and ours on a traffic log, and say which to run.

    Parameters
    ----------
    file
        A log in any format that `sizewise trace` reads; - is standard input.
    more
        Its other files, as rotation leaves them.
    rank_by
        What to lower: the mean response time, its 99th percentile, the mean slowdown, or the mean of value × time.
    load
        Speed up or slow down the arrivals to reach this load; the log's own if not given.
    p99
        Also say how much more traffic fits before the 99th percentile passes this time.
    waiting
        How the logged servers made requests wait: by sharing their time, in a queue, or not at all.
    size_noise
        The sigma of a lognormal error in sizes. If not given they are learned from the log's requests, or else 0.5.
    jobs
        The most jobs to simulate. Of a longer log, stretches are taken from all through it.
    poisson
        Draw sizes from the log, but let them arrive as a Poisson process.
    seed
        The random seed. The same seed gives the same answer.
    json
        Print JSON alone on standard output.
    out
        Keep the JSON, an HTML report and a cluster file in this folder, which must hold no other run.
    """
    check_cluster(cluster)
    reading = examine_trace([file, *more], options)
    model, learn = None if waiting == "auto" else waiting, size_noise is None
    scenario = scenario_for(
        reading, cluster, load=load, jobs=jobs, poisson=poisson, seed=seed, waiting=model, learn=learn
    )
    if size_noise is None:
        size_noise = 0.0 if scenario.learned else 0.5
    if rank_by == "value" and not scenario.valued:
        raise UsageError("--rank-by value needs jobs that differ in value: name their column with --value-column")
    if p99 and not scenario.timed:
        raise UsageError(
            "--p99 needs the time that each request took, and this log has only counts such as bytes: "
            "log that time, as nginx's $request_time does, or give --size-unit"
        )
    if out:
        claim(out)
        if (out / _CLUSTER_FILE).exists():
            raise UsageError(f"--out {out} already holds a {_CLUSTER_FILE}: name another folder")
    ranking = rank(scenario, rank_by, size_noise)
    advice = Advice(scenario, ranking, {"p99": p99, "factor": headroom(scenario, ranking, p99)} if p99 else None)
    if out:
        _keep(advice, out)
    print(advice.json() if json else advice.text())
    if out and not json:
        print(f"\nThe report is {out / 'report.html'}. The same cluster starts from its file:\n")
        print(f"    sizewise up {shlex.quote(str(out / _CLUSTER_FILE))}")


def _keep(advice: Advice, folder: Path) -> None:
    files = {
        "summary.json": advice.json() + "\n",
        _CLUSTER_FILE: cluster_file(advice.scenario, advice.ranking.verdict(preemptible=True).choice),
        "report.html": advice.report(),
    }
    try:
        for name, text in files.items():
            with (folder / name).open("x", encoding="utf-8") as file:
                file.write(text)
    except OSError as error:
        raise SizewiseError(f"cannot write to {folder}: {error.strerror}") from None
