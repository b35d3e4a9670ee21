"""A market's next clearing starts from its last, and never meets stale data."""

import uuid

import numpy as np
import pytest

from flexclear.v1.clearing_pb2 import STATUS_OPTIMAL
from flexclear_server.engine import clear
from tests.engine.markets import random_market, seeds, with_options
from tests.engine.physics import breaches


def forecasts(request):
    for load in request.case.loads:
        load.demand_mw[:] = np.array(load.demand_mw) * 1.01
    for ver in request.case.vers:
        ver.forecast_mw[:] = np.array(ver.forecast_mw) * 0.99


def limits_and_bids(request):
    for line in request.case.lines:
        line.limit_mw -= 1
    request.case.generators[1].ramp_up_mw_per_minute /= 2
    request.bids.energy_offers[2].cost.linear += 9


def reactance(request):
    request.case.lines[2].reactance_pu *= 1.2


def phase_shift(request):
    request.case.lines[6].phase_shift_degrees += 0.3


def limit_lifted(request):
    for line in request.case.lines[::2]:
        line.ClearField("limit_mw")


def unit_moved(request):
    first, second = request.case.generators[:2]
    first.bus, second.bus = second.bus, first.bus


def ver_moved(request):
    ver = request.case.vers[0]
    ver.bus = next(load.bus for load in request.case.loads if load.bus != ver.bus)


def unit_off(request):
    request.case.generators[4].online.append(False)


def outage_changed(request):
    request.case.contingencies[0].line_ids[0] = request.case.lines[1].id


def ranges_closed(request):
    for ver in request.case.vers:
        ver.lower_mw[:] = ver.forecast_mw[:] = ver.upper_mw[:] = [0]


def policy_changed(request):
    request.options.policy = request.options.POLICY_LIFTED


def penalties(request):
    request.options.penalties.line_overload_price = 3


@seeds(1)
@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        forecasts,
        limits_and_bids,
        reactance,
        phase_shift,
        limit_lifted,
        unit_moved,
        ver_moved,
        unit_off,
        outage_changed,
        ranges_closed,
        policy_changed,
        penalties,
    ],
)
def test_the_second_clearing_equals_a_cold_one(change, quadratic, seed):
    request = random_market(seed + 3, periods=2, quadratic=quadratic, outages=1)
    request.market_id = uuid.uuid4().hex
    assert not clear(request).statistics.warm_start
    change(request)
    study = with_options(request)
    study.market_id = ""
    warm, cold = clear(request), clear(study)
    assert warm.status == cold.status
    assert warm.objective == pytest.approx(cold.objective, rel=2e-6, abs=2e-3)
    assert warm.status != STATUS_OPTIMAL or breaches(request, warm) == []
    if change in (forecasts, limits_and_bids):
        assert warm.statistics.warm_start
    if change in (reactance, phase_shift, ver_moved, outage_changed):
        assert not warm.statistics.warm_start
