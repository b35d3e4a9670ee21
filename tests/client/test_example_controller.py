from types import SimpleNamespace
from unittest.mock import Mock

from examples import controller as example
from tests.client.test_aggregate_law import POLICY


def test_it_says_that_its_market_does_not_exist_and_waits_for_it(capsys):
    waiting = SimpleNamespace(wait_for_policy=Mock(side_effect=[TimeoutError, POLICY]), error=None)
    assert example.await_policy(waiting, "nroth") is POLICY
    assert "market 'nroth': it does not exist" in capsys.readouterr().err


def test_it_measures_every_plant_and_zone():
    demand_mw = example.read_demand(POLICY)
    answer = POLICY.redispatch(example.read_output(POLICY), zone_demand_mw=demand_mw)
    assert answer.missing_ver_ids == answer.missing_zone_ids == ()
