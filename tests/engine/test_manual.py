"""The worked examples and the table of equations in the docs are true."""

import importlib
import re
from pathlib import Path

import pytest

from flexclear.samples import six_bus
from flexclear_server.engine import clear
from tests.engine.markets import with_options

DOCS = Path(__file__).parents[2] / "docs"
MODEL, PRICES = ((DOCS / name).read_text() for name in ("model.md", "prices.md"))


def row(label, *figures):
    return " | ".join([f"| {label}", *(f"{round(x, 2) + 0:,.2f}" for x in figures)]) + " |"


def test_each_function_that_the_model_page_names_exists():
    names = re.findall(r"\| `(\w+)\.(\w+)` \|", MODEL)
    assert len(names) > 12
    for module, function in names:
        assert callable(
            getattr(importlib.import_module(f"flexclear_server.model.{module}"), function)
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
