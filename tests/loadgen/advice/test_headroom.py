import json
from random import Random

import pytest

from sizewise.errors import UsageError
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


def test_a_log_without_times_gives_no_headroom(tmp_path):
    lines = (f'::1 - - [01/Dec/2026:10:00:{n:02} +0000] "GET / HTTP/1.1" 200 {100 + n}' for n in range(60))
    (log := tmp_path / "access.log").write_text("\n".join(lines))
    with pytest.raises(UsageError, match="--p99 needs the time that each request took"):
        advise(str(log), p99=0.5)
