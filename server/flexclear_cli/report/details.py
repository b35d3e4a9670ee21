"""All that one period of a clearing holds, as tables."""

from collections.abc import Iterator, Sequence
from typing import Any

from flexclear.v1.case_pb2 import Case, ReserveProduct
from flexclear.v1.clearing_pb2 import GeneratorAward, Period
from flexclear_cli.report import range_tables
from flexclear_cli.report.listing import Listing, in_unit
from flexclear_cli.report.network_tables import network_listings

_FEW_IDS = 3


def period_listings(case: Case, period: Period, *, full: bool) -> Iterator[Listing]:
    """With `full`, also every payment, every reason and the gain. Some may have no rows."""
    yield from range_tables.range_listings(case, period, None if full else _FEW_IDS)
    yield _units("Generators", "generator", period.generators)
    yield _units("Storage", "store", [store.award for store in period.storage])
    yield _stored_energy(case, period)
    yield _reserve_products(case, period)
    yield _product_awards(period)
    yield from network_listings(case, period)
    yield range_tables.worst_cases(period)
    if full:
        yield _payments(period)
        yield range_tables.gain(case, period)


def _units(title: str, noun: str, awards: Sequence[GeneratorAward]) -> Listing:
    header = [noun, *in_unit("MW", ["lowest", "schedule", "highest"])]
    header += ["reserve\ndown MW", "reserve\nup MW", "down\n$/MW", "up\n$/MW"]
    running = [unit for unit in awards if not unit.offline]
    rows = [
        [
            unit.id,
            *(unit.lowest_mw, unit.mw, unit.highest_mw),
            *(unit.reserve_down_mw, unit.reserve_up_mw),
            *(unit.reserve_down_price, unit.reserve_up_price),
        ]
        for unit in running
    ]
    weights = [unit.reserve_down_mw + unit.reserve_up_mw + 1e-6 * unit.mw for unit in running]
    off = len(awards) - len(running)
    note = f"{off:,} more {'is' if off == 1 else 'are'} off." if off else ""
    return Listing(title, header, rows, note, "those with most reserve first", weights)


def _stored_energy(case: Case, period: Period) -> Listing:
    header = ["store", *in_unit("MWh", ["lowest", "schedule", "highest"])]
    rows = [
        [each.id, each.lowest_mwh, each.stored_mwh, each.highest_mwh] for each in period.storage
    ]
    if any(store.inflow_mw for store in case.storage):
        header.append("spilled\nMW")
        rows = [[*row, each.spilled_mw] for row, each in zip(rows, period.storage, strict=True)]
    note = "Lowest and highest hold after any sequence of re-dispatches."
    return Listing("Stored energy when the period ends", header, rows, note)


def _reserve_products(case: Case, period: Period) -> Listing:
    rows = [
        [
            *(result.id, "down" if product.direction == ReserveProduct.DIRECTION_DOWN else "up"),
            result.required_mw,
            sum((award.mw for award in result.awards), 0.0),
            *(result.shortage_mw, result.price),
        ]
        for product, result in zip(case.reserve_products, period.reserve_products, strict=True)
    ]
    header = ["product", "direction", *in_unit("MW", ["required", "held", "short"]), "price\n$/MW"]
    return Listing("Reserve products", header, rows)


def _product_awards(period: Period) -> Listing:
    awards = [(result.id, award) for result in period.reserve_products for award in result.awards]
    rows = [[name, each.resource_id, each.mw, each.payment.flexibility] for name, each in awards]
    header, weights = ["product", "unit", "held\nMW", "earns\n$"], [each.mw for _, each in awards]
    return Listing("Who holds the reserve products", header, rows, "", "the largest first", weights)


def _payments(period: Period) -> Listing:
    parties: list[tuple[str, Any, float]] = [
        *(("generator", unit, unit.mw) for unit in period.generators),
        *(("storage", store.award, store.award.mw) for store in period.storage),
        *(("VER", ver, ver.scheduled_mw) for ver in period.vers),
        *(("portfolio", each, each.scheduled_mw) for each in period.portfolios),
        *(("load", load, load.mw) for load in period.loads),
        *(("load zone", zone, zone.demand_mw) for zone in period.load_zones),
        *(("DC link", link, link.flow_mw) for link in period.dc_links),
        *(("reserve product", each, each.required_mw) for each in period.reserve_products),
    ]
    rows = [
        [award.id, kind, mw, award.payment.energy, award.payment.flexibility]
        for kind, award, mw in parties
    ]
    weights = [
        abs(award.payment.energy) + abs(award.payment.flexibility) for _, award, _ in parties
    ]
    header = ["id", "kind", "schedule\nMW", "energy\n$", "flexibility\n$"]
    note = "Earned if positive, paid if negative."
    return Listing("Payments", header, rows, note, "the largest first", weights)
