from types import SimpleNamespace

from sizewise.loadgen.live.routes import by_route
from sizewise.loadgen.workloads.replay import Replayed


def test_a_route_of_short_and_long_requests_gets_a_row_for_each():
    requests = [Replayed("POST", b"/embed", body=bytes(size)) for size in [4, 4, 994] * 10] + [
        Replayed("GET", b"/")
    ]
    times = [0.01, 0.01, 2.0] * 10 + [0.5]
    rows = by_route(requests, SimpleNamespace(id=range(31), response=times, failures=[]), times)
    assert [(row.route, row.requests, round(row.mean, 2)) for row in rows] == [
        ("POST /embed", 30, 0.67),
        ("POST /embed (up to 100 bytes)", 20, 0.01),
        ("POST /embed (over 100 bytes)", 10, 2.0),
        ("GET /", 1, 0.5),
    ]
