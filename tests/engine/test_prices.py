"""Each price against a small change of the input, and the money that follows from the prices."""

import numpy as np
import pytest
from scipy.optimize import linprog

from flexclear.v1.clearing_pb2 import STATUS_OPTIMAL
from flexclear_server.engine import clear
from flexclear_server.market.curves import Curve
from tests.engine.features import flowgates, link, portfolio, reserves, zone
from tests.engine.markets import random_market, seeds, with_options

STEP_MW = 0.02
# A cent per MWh.
CENT = 0.01
VARIANTS = {
    "surrogate, 5 minutes": (5, False, {}),
    "surrogate, quadratic, 60 minutes": (60, True, {}),
    "lifted, quadratic, 5 minutes": (5, True, {"policy": "POLICY_LIFTED"}),
    "fixed, 60 minutes": (60, False, {"policy": "POLICY_FIXED_PARTICIPATION"}),
    "full, 5 minutes": (5, False, {"method": "METHOD_FULL"}),
    "full, lifted, quadratic": (60, True, {"method": "METHOD_FULL", "policy": "POLICY_LIFTED"}),
}
variants = pytest.mark.parametrize("variant", VARIANTS)


def cleared(seed, variant, **shape):
    minutes, quadratic, options = VARIANTS[variant]
    market = random_market([seed, minutes], minutes=minutes, quadratic=quadratic, **shape)
    request = with_options(market, relative_gap=1e-9, **options)
    clearing = clear(request)
    assert clearing.status == STATUS_OPTIMAL and clearing.prices_final
    return request, clearing


def slope(request, clearing, change, step_mw):
    """$/h per MW, by which the optimum moves under `change(request, step_mw)`."""
    changed = with_options(request, method="METHOD_GENERATED")
    change(changed, step_mw)
    moved = clear(changed)
    cost = moved.objective if moved.status == STATUS_OPTIMAL else np.inf
    return (cost - clearing.objective) / step_mw / (request.case.interval_minutes / 60)


def assert_is_slope(price, request, clearing, change):
    """The cost is convex, so a price lies between the slopes to its left and to its right."""
    left, right = (slope(request, clearing, change, mw) for mw in (-STEP_MW, STEP_MW))
    assert left - CENT <= price <= right + CENT
    return right - left < 10 * CENT


@seeds(1)
@variants
def test_an_lmp_is_the_cost_of_one_more_mw_of_load(variant, seed):
    request, clearing = cleared(seed, variant, periods=2)
    pinned = []
    for bus in clearing.periods[1].buses[::2]:

        def more_load(changed, mw, bus=bus):
            changed.case.loads.add(id="probe", bus=bus.id, demand_mw=[0, mw])

        pinned.append(assert_is_slope(bus.lmp, request, clearing, more_load))
        assert bus.lmp_parts.system + bus.lmp_parts.congestion == pytest.approx(bus.lmp)
    assert any(pinned)


@seeds(1)
@variants
def test_a_shadow_price_is_what_one_more_mw_of_line_saves(variant, seed):
    request, clearing = cleared(seed, variant, outages=1)
    period = clearing.periods[0]
    for index, line in enumerate(period.lines):
        after = sum(f.shadow_price for f in period.outage_flows if f.line_id == line.id)
        for field, price in (("limit_mw", line.shadow_price), ("emergency_limit_mw", after)):

            def wider(changed, mw, index=index, field=field):
                line = changed.case.lines[index]
                setattr(line, field, getattr(line, field) + mw)

            if price or index == 0:
                assert_is_slope(-price, request, clearing, wider)


@seeds(1)
@variants
def test_a_range_price_is_the_cost_of_one_more_mw_of_range(variant, seed):
    request, clearing = cleared(seed, variant)
    for index, (ver, award) in enumerate(
        zip(request.case.vers, clearing.periods[0].vers, strict=True)
    ):
        for way, price in (("up", award.up_price), ("down", award.down_price)):
            parts = getattr(award, f"{way}_price_parts")
            assert parts.system + parts.congestion == pytest.approx(price)

            def neighbour(changed, mw, ver=ver, way=way):
                """A plant at the same bus that must have `mw` of range, its energy cancelled."""
                fall_mw = mw * (way == "down")
                changed.case.vers.add(
                    id="probe", bus=ver.bus, forecast_mw=[fall_mw], lower_mw=[0], upper_mw=[mw]
                )
                changed.case.loads.add(id="probe", bus=ver.bus, demand_mw=[fall_mw])
                getattr(changed.bids.flexibility_bids.add(ver_id="probe"), way).linear = 1e4

            if getattr(award, f"{way}_mw") > STEP_MW and index < 2:
                right = slope(request, clearing, neighbour, STEP_MW) + 1e4
                assert price <= right + CENT
                if request.options.policy != request.options.POLICY_LIFTED:
                    # The plant itself could give the MW up, losing what it is worth to it.
                    assert right <= max(price, willingness(request, index, award, way)) + 10 * CENT


def willingness(request, index, award, way):
    """An interior up range is worth its marginal bid; any other may be worth more."""
    ver, bid = request.case.vers[index], request.bids.flexibility_bids[index].up
    if way == "down" or award.ceiling_mw > ver.upper_mw[0] - 1e-4:
        return np.inf
    marginal = bid.linear + 2 * bid.quadratic * award.up_mw
    assert award.up_price == pytest.approx(marginal, abs=CENT)
    return marginal


@seeds(1)
@variants
def test_a_reserve_price_is_what_one_more_mw_of_free_reserve_saves(variant, seed):
    request, clearing = cleared(seed, variant)
    minutes = request.case.interval_minutes
    for index, award in enumerate(clearing.periods[0].generators):
        for way, limit, sign in (("up", "max_mw", 1), ("down", "min_mw", -1)):

            def gift(changed, mw, index=index, way=way, limit=limit, sign=sign):
                """Both of the limits on a reserve move, but the output gains no room."""
                unit, ramp = changed.case.generators[index], f"ramp_{way}_mw_per_minute"
                for each in changed.case.generators:
                    each.participation = min(
                        each.ramp_up_mw_per_minute, each.ramp_down_mw_per_minute
                    )
                setattr(unit, ramp, getattr(unit, ramp) + mw / minutes)
                setattr(unit, limit, getattr(unit, limit) + sign * mw)

            if getattr(award, f"reserve_{way}_mw") > STEP_MW and index < 3:
                price = getattr(award, f"reserve_{way}_price")
                assert_is_slope(-price, request, clearing, gift)


@seeds(1)
@variants
def test_the_prices_of_bands_products_links_and_interfaces_are_slopes(variant, seed):
    request, clearing = cleared(
        seed, variant, features=[portfolio, zone, link, reserves, flowgates]
    )
    period = clearing.periods[0]
    band, cable, cut = period.load_zones[0], period.dc_links[0], period.interfaces[0]

    def shifting(items, index, **signs):
        def change(changed, mw):
            for field, sign in signs.items():
                getattr(getattr(changed.case, items)[index], field)[0] += sign * mw

        return change

    for price, change in (
        (band.down_price, shifting("load_zones", 0, down_mw=1)),
        (band.up_price, shifting("load_zones", 0, up_mw=1)),
        (period.reserve_products[0].price, shifting("reserve_products", 0, required_mw=1)),
        (period.reserve_products[1].price, shifting("reserve_products", 1, required_mw=1)),
        (-cable.shadow_price, shifting("dc_links", 0, max_mw=1, min_mw=-1)),
        (-cut.shadow_price, shifting("interfaces", 0, forward_limit_mw=1, reverse_limit_mw=1)),
    ):
        assert_is_slope(price, request, clearing, change)
    assert band.down_price + band.up_price > 1 and period.reserve_products[0].price > 0.5


@seeds(1)
@variants
def test_a_portfolio_and_its_members_pay_what_a_deeper_fall_costs(variant, seed):
    """A lower bound of the total raises ρ, and with it the fall for the same members' ranges."""
    request, clearing = cleared(seed, variant, features=[portfolio])
    period, (fleet,) = clearing.periods[0], request.case.portfolios
    apart_mw = sum(ver.forecast_mw[0] - ver.lower_mw[0] for ver in request.case.vers[:2])
    used = sum(ver.down_mw for ver in period.vers[:2]) / apart_mw
    award, bid = period.portfolios[0], request.bids.flexibility_bids[-1]

    def deeper(changed, mw):
        changed.case.portfolios[0].lower_mw[0] -= mw

    assert_is_slope((award.down_price - bid.down.linear) * used, request, clearing, deeper)
    ceilings_mw = sum(ver.ceiling_mw for ver in period.vers[:2]), fleet.upper_mw[0]
    if award.up_mw > STEP_MW and award.ceiling_mw < min(ceilings_mw) - STEP_MW:
        assert award.up_price == pytest.approx(bid.up.linear, abs=CENT)
    paid = award.down_price * award.down_mw + award.up_price * award.up_mw
    assert award.payment.flexibility == pytest.approx(-paid * request.case.interval_minutes / 60)


def test_the_congestion_parts_are_what_line_limits_add():
    request = random_market(1)
    free, bound = (clear(with_options(request, ignore_line_limits=v)) for v in (True, False))

    def parts(clearing):
        period = clearing.periods[0]
        prices = [bus.lmp_parts for bus in period.buses]
        prices += [p for v in period.vers for p in (v.up_price_parts, v.down_price_parts)]
        return np.array([(price.system, price.congestion) for price in prices]).T

    assert not parts(free)[1].any()
    system, congestion = parts(bound)
    assert abs(congestion[:6]).max() > 1 and abs(congestion[6:]).max() > 0.1
    assert np.ptp(system[:6]) < 1e-9
    demand_mw = {load.bus: load.demand_mw[0] for load in request.case.loads}
    weights = [demand_mw.get(bus.id, 0) for bus in request.case.buses]
    assert np.average(congestion[:6], weights=weights) == pytest.approx(0, abs=1e-8)


@seeds(2)
@variants
def test_the_money_balances(variant, seed):
    features = [portfolio, zone, link, reserves] if seed % 2 else []
    shape = {"periods": 2, "storage": 1, "outages": 1, "islands": 2, "vers": 2}
    _, clearing = cleared(seed, variant, features=features, **shape)
    for kind in ("energy", "flexibility"):
        for period in clearing.periods:
            totals = {f.name: getattr(v, kind) for f, v in period.settlement.ListFields()}
            assert sum(totals.values()) == pytest.approx(0, abs=CENT)
            for party in totals.keys() - {"storage", "congestion_rent", "over_generation"}:
                paid = sum(getattr(award.payment, kind) for award in getattr(period, party))
                assert paid == pytest.approx(totals[party])
        overall = sum(getattr(period.settlement.vers, kind) for period in clearing.periods)
        assert getattr(clearing.settlement.vers, kind) == pytest.approx(overall)
    assert clearing.settlement.congestion_rent.flexibility >= -CENT


@seeds(3)
@variants
def test_the_rent_of_flows_and_swings_is_each_limit_times_its_price(variant, seed):
    request, _ = cleared(seed, variant)
    for line in request.case.lines:
        line.phase_shift_degrees = 0
    (period,) = clear(request).periods
    pairs = zip(request.case.lines, period.lines, strict=True)
    hourly = sum(line.limit_mw * flow.shadow_price for line, flow in pairs)
    rent, hours = period.settlement.congestion_rent, request.case.interval_minutes / 60
    assert rent.energy + rent.flexibility == pytest.approx(hourly * hours, abs=CENT)


def best_profit(gains, curves, bounds, rows, limits):
    """$/h at best, from `gains` per MW less convex `curves`, each as 400 chords."""
    owner, cost, width_mw, base = [], [], [], 0
    low_mw = np.array([low for low, _ in bounds])
    for index, (gain, curve, (low, high)) in enumerate(zip(gains, curves, bounds, strict=True)):
        points_mw = np.union1d(np.linspace(low, high, 401), np.clip(curve.breaks_mw, low, high))
        owner += [index] * (len(points_mw) - 1)
        cost += list(np.diff([curve(mw) for mw in points_mw]) / np.diff(points_mw) - gain)
        width_mw += list(np.diff(points_mw))
        base += gain * low - curve(low)
    rows = np.array(rows)
    best = linprog(cost, rows[:, owner], limits - rows @ low_mw, bounds=[(0, w) for w in width_mw])
    return base - best.fun


@seeds(2)
@variants
def test_nobody_gains_by_leaving_an_award(variant, seed):
    request, clearing = cleared(seed, variant)
    case, period, minutes = request.case, clearing.periods[0], request.case.interval_minutes
    lmp = {bus.id: bus.lmp for bus in period.buses}
    cost = {offer.resource_id: Curve.of(offer.cost) for offer in request.bids.energy_offers}

    def earned(award):
        return (award.payment.energy + award.payment.flexibility) * 60 / minutes

    for unit, award in zip(case.generators, period.generators, strict=True):
        best = best_profit(
            [lmp[unit.bus], award.reserve_up_price, award.reserve_down_price],
            [cost[unit.id], Curve(), Curve()],
            [
                (unit.min_mw, unit.max_mw),
                (0, unit.ramp_up_mw_per_minute * minutes),
                (0, unit.ramp_down_mw_per_minute * minutes),
            ],
            [[1, 1, 0], [-1, 0, 1]],
            [unit.max_mw, -unit.min_mw],
        )
        assert earned(award) - cost[unit.id](award.mw) == pytest.approx(best, abs=CENT)
    for ver, bid, award in zip(case.vers, request.bids.flexibility_bids, period.vers, strict=True):
        curves = [cost[ver.id], Curve.of(bid.down, -1), Curve.of(bid.up, -1)]
        best = best_profit(
            [lmp[ver.bus], -award.down_price, -award.up_price],
            curves,
            [(0, ver.forecast_mw[0]), (0, ver.forecast_mw[0]), (0, ver.upper_mw[0])],
            [[1, -1, 0], [-1, 1, 0], [1, 0, 1]],
            [ver.lower_mw[0], 0, ver.upper_mw[0]],
        )
        awarded_mw = award.scheduled_mw, award.down_mw, award.up_mw
        spent = sum(curve(mw) for curve, mw in zip(curves, awarded_mw, strict=True))
        assert earned(award) - spent == pytest.approx(best, abs=CENT)
    load, award = case.loads[0], period.loads[0]
    curve = Curve.of(request.bids.demand_bids[0].benefit, -1)
    best = best_profit([-lmp[load.bus]], [curve], [(0, load.demand_mw[0])], [[0]], [0])
    assert earned(award) - curve(award.mw) == pytest.approx(best, abs=CENT)
