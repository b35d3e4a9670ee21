"""The worked examples and the table of equations in the docs are true."""

import importlib
import re
from pathlib import Path

import pytest

from flexclear.samples import six_bus
from flexclear_server.engine import clear
from tests.engine.markets import copper_plate, with_options

DOCS = Path(__file__).parents[2] / "docs"
MODEL, PRICES, RULES = (
    (DOCS / name).read_text() for name in ("model.md", "prices.md", "market-rules.md")
)


def row(label, *figures):
    return " | ".join([f"| {label}", *(f"{round(x, 2) + 0:,.2f}" for x in figures)]) + " |"


def test_each_function_that_the_model_page_names_exists():
    names = re.findall(r"\| `(\w+)\.(\w+)` \|", MODEL)
    assert len(names) > 12
    for module, function in names:
        assert callable(
            getattr(importlib.import_module(f"flexclear_server.engine.model.{module}"), function)
        )


@pytest.mark.parametrize(
    ("label", "options"),
    [
        ("dispatch only", {"mode": "MODE_DISPATCH_ONLY"}),
        ("range search, fixed participation", {"mode": "MODE_RANGE_SEARCH", "policy": 3}),
        ("range search, symmetric", {"mode": "MODE_RANGE_SEARCH", "symmetric_ranges": True}),
        ("range search", {"mode": "MODE_RANGE_SEARCH"}),
        ("range search at best cost", {"mode": "MODE_RANGE_SEARCH_AT_BEST_COST"}),
        ("co-optimize", {}),
    ],
)
def test_the_example_of_each_mode(label, options):
    clearing = clear(with_options(six_bus(), **options))
    period = clearing.periods[0]
    ranges_mw = sum(ver.down_mw + ver.up_mw for ver in period.vers)
    outputs_mw = [unit.mw for unit in period.generators]
    assert row(label, *outputs_mw, ranges_mw, clearing.objective) in MODEL


def test_the_example_of_prices_and_payments():
    period = clear(six_bus()).periods[0]
    lmp = {bus.id: bus.lmp for bus in period.buses}
    for unit, award in zip(six_bus().case.generators, period.generators, strict=True):
        held = award.reserve_up_mw, award.reserve_up_price
        held += award.reserve_down_mw, award.reserve_down_price
        paid = award.payment.energy, award.payment.flexibility
        assert row(unit.id, award.mw, lmp[unit.bus], *held, *paid) in PRICES
    for ver, award in zip(six_bus().case.vers, period.vers, strict=True):
        held = award.up_mw, award.up_price, award.down_mw, award.down_price
        paid = award.payment.energy, award.payment.flexibility
        assert row(ver.id, award.scheduled_mw, lmp[ver.bus], *held, *paid) in PRICES
    for party in ("generators", "vers", "loads", "congestion_rent"):
        total = getattr(period.settlement, party)
        assert row(f"`{party}`", total.energy, total.flexibility) in PRICES


def test_the_example_of_gains():
    request = copper_plate([100], {"price": 10, "max_mw": 200}, {"price": 20, "max_mw": 200})
    case = request.case
    case.generators[1].bus = case.buses.add(id="near").id
    case.loads[0].bus = case.buses.add(id="town").id
    for start, end, pu in (("bus", "near", 0.01), ("near", "town", 0.1), ("bus", "town", 0.1)):
        case.lines.add(id=f"{start}-{end}", from_bus=start, to_bus=end, reactance_pu=pu)
    case.lines[2].limit_mw = 49.5
    case.vers.add(id="W", bus="town", forecast_mw=[1.1], lower_mw=[0.6], upper_mw=[1.1])
    for cap in (None, 10, 5):
        clearing = clear(with_options(request, max_gain=cap))
        period = clearing.periods[0]
        figures = period.largest_gain, period.generators[0].mw, clearing.objective
        assert row(str(cap or "unset"), *figures, period.gain_cap_price) in RULES
    case.lines[2].limit_mw = 100
    assert list(clear(request).periods[0].policy.surrogate.values) == pytest.approx([0.5])


def test_the_examples_of_reserve():
    request = copper_plate([150], {"price": 20, "max_mw": 100}, {"price": 30, "max_mw": 100})
    case, offer = request.case, request.bids.reserve_offers.add(resource_id="G1")
    case.response_minutes = 10
    for unit, rate in zip(case.generators, (3, 2), strict=True):
        unit.ramp_up_mw_per_minute = unit.ramp_down_mw_per_minute = rate
    case.vers.add(id="W", bus="bus", forecast_mw=[30], lower_mw=[20], upper_mw=[30])
    for price in (12, 4):
        offer.up.linear = price
        period = (clearing := clear(request)).periods[0]
        held_mw = [unit.reserve_up_mw for unit in period.generators]
        assert row(str(price), *held_mw, period.vers[0].down_price, clearing.objective) in RULES
    product = case.reserve_products.add(id="spin", shortage_price=500)
    for required_mw in (25, 45, 60):
        product.required_mw[:] = [required_mw]
        period = clear(request).periods[0]
        spin = period.reserve_products[0]
        figures = *(award.mw for award in spin.awards), period.vers[0].scheduled_mw, spin.price
        assert row(str(required_mw), *figures) in RULES
