"""VERs for a network that has none: from a table, from its own units, or placed at random."""

import random
from collections import defaultdict
from collections.abc import Sequence
from fnmatch import fnmatchcase

import numpy as np

from flexclear.formats._imported import Log, quoted, some
from flexclear.formats._loads import total_load_mw
from flexclear.formats._unchecked import remove_items, resource_ids
from flexclear.formats._ver_tables import Plants, open_tables, read_table
from flexclear.v1.case_pb2 import Case, Generator
from flexclear.v1.request_pb2 import ClearRequest

_DEFAULT_BAND = 0.3


def add_given_vers(request: ClearRequest, log: Log) -> Plants:
    """Tables without buses come last, so that they can give the forecasts of any new plant."""
    plants, (with_buses, others) = Plants(), open_tables(request.case, log)
    for sheet in with_buses:
        read_table(sheet, request, plants, log)
    if log.options.mark_vers:
        _from_generators(request, log.options.mark_vers, plants, log)
    for sheet in others:
        read_table(sheet, request, plants, log)
    for index, ver in enumerate(request.case.vers):
        if ver.id in plants.changed_ids and not ver.forecast_mw:
            cause = "has no forecast: add a column forecast_mw or p50, or a --vers table of them"
            log.fault(log.places[f"case.vers[{index}]"], f"VER {quoted(ver.id)} {cause}")
    log.check()
    return plants


def fill_bounds(case: Case, plants: Plants, log: Log) -> None:
    banded = {}
    for ver in (ver for ver in case.vers if ver.id in plants.changed_ids):
        forecast_mw = np.array(ver.forecast_mw)
        cap_mw = np.maximum(forecast_mw, plants.capacity_mw.get(ver.id, np.inf))
        for bound, factor in ((ver.lower_mw, 1 - _band(log)), (ver.upper_mw, 1 + _band(log))):
            if not bound:
                bound[:] = np.minimum(factor * forecast_mw, cap_mw).tolist()
                banded[ver.id] = True
    if banded:
        log.use("ver_band")
    text = f"Bounds lie {_band(log):.0%} from the forecast (see --ver-band) for VERs"
    log.note_each(text, list(banded))


def fill_bids(request: ClearRequest, plants: Plants, log: Log) -> None:
    case, price = request.case, log.options.ver_bid
    bidders = {bid.ver_id for bid in request.bids.flexibility_bids}
    bidders |= {ver_id for each in case.portfolios if each.id in bidders for ver_id in each.ver_ids}
    silent = [ver.id for ver in case.vers if ver.id not in bidders]
    if price is None:
        changed = [ver_id for ver_id in silent if ver_id in plants.changed_ids]
        log.note_each("No flexibility bid (see --ver-bid) for VERs", changed)
        return
    if not silent:
        cause = "has no effect: there is no VER without a bid; add VERs, or leave it out"
        log.fault("--ver-bid", cause)
    for ver_id in silent:
        request.bids.flexibility_bids.add(ver_id=ver_id).up.linear = price
    log.note_each(f"An upward bid of {price:g} $/MW for VERs", silent)


def _band(log: Log) -> float:
    return _DEFAULT_BAND if log.options.ver_band is None else log.options.ver_band


def _from_generators(
    request: ClearRequest, patterns: Sequence[str], plants: Plants, log: Log
) -> None:
    case, marked = request.case, set[str]()
    ids = {unit.id for unit in case.generators}
    for given in patterns:
        for pattern in [given] if given in ids else map(str.strip, given.split(",")):
            found = {pattern} & ids or {
                unit
                for unit in ids
                if fnmatchcase(unit.lower(), pattern.lower())
                or fnmatchcase(log.fuels.get(unit, unit).lower(), pattern.lower())
            }
            if not found:
                names = sorted(set(log.fuels.values())) or [unit.id for unit in case.generators]
                log.fault(
                    "--mark-vers",
                    f"{quoted(pattern)} is no generator's id or fuel; there are {some(names, 12)}",
                )
            marked |= found
    log.check()
    units = [unit for unit in case.generators if unit.id in marked]
    for unit in units:
        _add_as_ver(unit, case, log)
        plants.changed_ids.add(unit.id)
        plants.capacity_mw[unit.id] = unit.max_mw
    log.note_each(
        "Made VERs of generators, with their cost but without minimum, ramp rate and commitment",
        [unit.id for unit in units],
    )
    _remove_generators(request, marked, log)


def _remove_generators(request: ClearRequest, ids: set[str], log: Log) -> None:
    remove_items(request.case.generators, "case.generators", lambda unit: unit.id in ids, log)
    for name in ("reserve_offers", "product_offers"):
        offers = getattr(request.bids, name)
        remove_items(offers, f"bids.{name}", lambda offer: offer.resource_id in ids, log)
    for product in request.case.reserve_products:
        kept = [unit for unit in product.resource_ids if unit not in ids]
        # An empty list would let every unit serve.
        if product.resource_ids and not kept:
            log.fault("--mark-vers", f"leaves no unit to serve the reserve {quoted(product.id)}")
        product.resource_ids[:] = kept


def _add_as_ver(unit: Generator, case: Case, log: Log) -> None:
    log.use("ver_band")
    if unit.max_mw_by_period:
        forecast_mw = np.array(unit.max_mw_by_period)
        upper_mw = np.minimum(forecast_mw * (1 + _band(log)), np.maximum(forecast_mw, unit.max_mw))
        log.note("A marked unit's maximum by period is its forecast; its capacity caps the bounds.")
    else:
        upper_mw = np.array([unit.max_mw])
        forecast_mw = upper_mw / (1 + _band(log))
        log.note("A marked unit's fixed maximum is its upper bound, and sets its forecast.")
    online = np.array(unit.online or [True])
    if len({len(online), len(upper_mw)} - {1}) > 1:
        log.refuse("--mark-vers", f"the series of {quoted(unit.id)} differ in length")
    case.vers.add(
        id=unit.id, bus=unit.bus, forecast_mw=forecast_mw * online, upper_mw=upper_mw * online
    )


def place_vers(case: Case, share: float, plants: Plants, log: Log) -> None:
    total_mw = np.maximum(share * total_load_mw(case, "--ver-share", log), 0)
    # Load shows where the network is built to carry power, and needs none of it to travel far.
    load_mw: dict[str, float] = defaultdict(float)
    for load in case.loads:
        load_mw[load.bus] += max(load.demand_mw)
    buses = [bus for bus, mw in load_mw.items() if mw > 0]
    count = log.options.ver_count or min(max(len(case.buses) // 20, 2), 100, len(buses))
    if count > len(buses):
        log.refuse("--ver-count", f"is more than the {len(buses):,} buses that have load")
    # `random()` is the one method whose sequence Python promises to keep.
    seed = log.options.seed or 0
    draw = random.Random(seed).random
    # Weighted sampling without replacement, after Efraimidis and Spirakis.
    chosen = sorted(buses, key=lambda bus: -np.log1p(-draw()) / load_mw[bus])[:count]
    weights = {bus: (0.5 + draw()) * load_mw[bus] for bus in chosen}
    taken = resource_ids(case)
    scale_mw = total_mw / sum(weights.values())
    for bus in (bus for bus in buses if bus in weights):
        ver_id = f"W{bus}"
        while ver_id in taken:
            ver_id += "+"
        taken.add(ver_id)
        plants.changed_ids.add(ver_id)
        case.vers.add(id=ver_id, bus=bus, forecast_mw=scale_mw * weights[bus])
    log.note(
        f"Placed {count} made-up VERs without energy cost at load buses (seed {seed}). Their "
        f"forecasts add up to {share:.0%} of the load, at most {total_mw.max():,.1f} MW."
    )
