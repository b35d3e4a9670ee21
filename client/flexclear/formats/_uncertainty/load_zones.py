"""Loads grouped into zones, and each zone's band as a share of its demand."""

from flexclear.formats._imported import Log, quoted
from flexclear.formats._uncertainty.portfolios import by_island
from flexclear.formats._unchecked import remove_items, stacked_mw
from flexclear.formats._wind import Floats
from flexclear.v1.case_pb2 import Case
from flexclear.v1.request_pb2 import ClearRequest

_FLAG = "--load-band"


def add_zones(request: ClearRequest, log: Log) -> None:
    """A zone for each area, or for the whole system, in place of any that the case has."""
    from flexclear.formats._uncertainty.network import Network

    case, by = request.case, log.options.load_zones
    log.note_each("Removed the load zones", [zone.id for zone in case.load_zones])
    remove_items(case.load_zones, "case.load_zones", lambda _: True, log)
    if by == "none":
        return
    if by is None:
        log.use("load_band")
    areas = {bus.id: bus.area for bus in case.buses}
    if by == "area" and not any(areas.values()):
        log.refuse("--load-zones", "no bus has an area; give --load-zones system")
    by_area = by == "area" or (by is None and len(set(areas.values())) > 1)
    bidders = {bid.load_id for bid in request.bids.demand_bids}
    loads = [load for load in case.loads if load.id not in bidders]
    network = Network(case, _FLAG, log)
    islands = network.islands([load.bus for load in loads])
    unit_buses = [unit.bus for unit in case.generators] + [unit.bus for unit in case.storage]
    served = set(network.islands(unit_buses))
    names = [
        "" if island not in served else (areas[load.bus] or "other") if by_area else "system"
        for load, island in zip(loads, islands, strict=True)
    ]
    for name, members in by_island(names, islands, loads).items():
        if stacked_mw(members, "demand_mw", _FLAG, log).sum(axis=0).min() > 0:
            case.load_zones.add(id=name, load_ids=[load.id for load in members])
    if not case.load_zones:
        cause = "has no effect: the case has no demand that is fixed and above 0; leave it out"
        log.refuse("--load-zones" if by else _FLAG, cause)
    sizes = [f"{zone.id} ({len(zone.load_ids)})" for zone in case.load_zones]
    log.note_each(f"Grouped the loads{' by area' * by_area} into zones", sizes)
    zoned = {load_id for zone in case.load_zones for load_id in zone.load_ids}
    log.note_each(
        "These loads bid, or lie where there is no net demand or no unit, and are in no zone",
        [load.id for load in case.loads if load.id not in zoned],
    )


def zone_demand_mw(case: Case, log: Log) -> dict[str, Floats]:
    loads, demand_mw = {load.id: load for load in case.loads}, {}
    for zone in case.load_zones:
        if unknown := [load_id for load_id in zone.load_ids if load_id not in loads]:
            cause = f"zone {quoted(zone.id)} has the unknown load {quoted(unknown[0])}"
            log.refuse("case.load_zones", cause)
        members = (loads[load_id] for load_id in zone.load_ids)
        demand_mw[zone.id] = stacked_mw(members, "demand_mw", _FLAG, log).sum(axis=0)
    return demand_mw


def set_bands(case: Case, known_ids: set[str], log: Log) -> None:
    """`--load-band` for the zones whose band is not known from history."""
    share, zones = log.options.load_band, [z for z in case.load_zones if z.id not in known_ids]
    if share is None:
        if log.options.load_zones and zones:
            cause = f"is needed, as the history has too little on zone {quoted(zones[0].id)}"
            log.fault(_FLAG, cause)
        return
    demand_mw = zone_demand_mw(case, log)
    for zone in zones:
        log.use("load_band")
        zone.down_mw[:] = zone.up_mw[:] = (share * demand_mw[zone.id]).tolist()
    text = f"Units follow demand within {100 * share:g}% of its forecast in zones"
    log.note_each(text, [zone.id for zone in zones])
