"""Work by route and tenant, and the demand."""

import pytest

from sizewise.dispatcher.monitoring.usage import OTHER, Demand, WorkAccounts


def test_endless_keys_make_few_labels_and_lose_no_work():
    accounts = WorkAccounts(0)
    for number in range(30_000):
        accounts.advance(number / 100)
        accounts.add(str(number), 0.001), accounts.add("busy", 0.002)
    accounts.advance(1000)
    assert accounts.totals() == pytest.approx({"busy": 60, OTHER: 30})


def test_an_hour_later_old_work_is_not_recent_and_a_newcomer_gets_a_label():
    accounts = WorkAccounts(0)
    for number in range(80):
        accounts.add(str(number), 10)
    accounts.advance(3600)
    accounts.add("new", 1)
    assert accounts.recent() == {"new": 1} and accounts.totals()["new"] == 1 and len(accounts.totals()) == 51


def test_the_demand_is_that_of_the_last_minute():
    demand = Demand(0)
    rates = [demand.rate(3 * min(now, 100), now) for now in range(200)]
    assert rates[99] == pytest.approx(3) and rates[130] == pytest.approx(1.5) and rates[170] == 0
