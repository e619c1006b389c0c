import json
from random import Random

from sizewise.loadgen.commands.advise import advise
from sizewise.loadgen.workloads.cluster import Cluster


def test_a_looser_p99_leaves_room_for_more_traffic(tmp_path, capsys):
    rng, now = Random(1), 0.0
    rows = [f"{(now := now + rng.expovariate(20))},{rng.expovariate(100)}" for _ in range(1000)]
    (log := tmp_path / "log.csv").write_text("\n".join(["arrival,size", *rows]))

    def factor(p99):
        advise(str(log), cluster=Cluster(workers=1), waiting="none", p99=p99, json=True)
        return json.loads(capsys.readouterr().out)["headroom"]["factor"]

    assert 0 == factor(0.02) < 1 < factor(0.1) < factor(0.3) < 5.5  # The load is 0.2.
