"""The import options that apply to a request from any source."""

from datetime import datetime

from flexclear.formats._imported import Imported, Log
from flexclear.formats._loads import read_loads, scale_loads
from flexclear.formats._offers import complete_offers
from flexclear.formats._options import LEAST_REACTANCE_PU
from flexclear.formats._series.time_columns import lone_moment
from flexclear.formats._stand_ins import bound_infinite_limits
from flexclear.formats._time_zones import assumed_zone, in_zone
from flexclear.formats._uncertainty import load_zones, portfolios
from flexclear.formats._uncertainty.history import bound_by_history
from flexclear.formats._unused import refuse_unused
from flexclear.formats._ver_tables import Plants
from flexclear.formats._vers import add_given_vers, fill_bids, fill_bounds, place_vers
from flexclear.v1.case_pb2 import Case
from flexclear.v1.request_pb2 import ClearRequest


def adjust(request: ClearRequest, log: Log, *, report_gaps: bool) -> Imported:
    """`report_gaps` is for other tools' files, which lack what a request omits by choice."""
    log.check()
    case, options = request.case, log.options
    if (start_time := start_of(log)) is not None:
        case.start_time.FromDatetime(start_time)
    for name in ("periods", "interval_minutes", "response_minutes"):
        if (value := getattr(options, name)) is not None:
            setattr(case, name, value)
    _treat_ties(case, options.tie_reactance_pu, log)
    complete_offers(request, log)
    had_portfolios = bool(case.portfolios)
    if options.portfolios is not None:
        portfolios.dissolve(request, log)
    plants = add_given_vers(request, log)
    if options.loads is not None:
        read_loads(options.loads, case, log)
    if options.load_mw is not None:
        scale_loads(case, options.load_mw, log)
    if options.ver_share is not None:
        place_vers(case, options.ver_share, plants, log)
    fill_bids(request, plants, log)
    _set_uncertainty(request, plants, log)
    if options.portfolios not in (None, "none") and not (had_portfolios or case.portfolios):
        cause = "has no effect: every plant would stand alone; ask for fewer groups, or name them"
        log.fault("--portfolios", cause)
    if report_gaps:
        bound_infinite_limits(request, log)
    if options.ramp_percent is not None:
        _fill_ramps(case, options.ramp_percent, log)
    elif report_gaps:
        free = [unit.id for unit in case.generators if not unit.HasField("ramp_up_mw_per_minute")]
        log.note_each("No ramp rate, so no ramp limit (see --ramp-percent), for generators", free)
    if report_gaps and not case.vers:
        log.note("The case has no VER; --vers, --mark-vers and --ver-share add some.")
    if report_gaps and not case.interval_minutes:
        log.note("A period is 60 minutes (see --interval-minutes).")
    log.check()
    refuse_unused(log)
    return log.finish(request)


def _treat_ties(case: Case, reactance_pu: float | None, log: Log) -> None:
    """Ties are noted for every source, since in JSON a forgotten reactance reads as 0."""
    ties = [line for line in case.lines if abs(line.reactance_pu) < LEAST_REACTANCE_PU]
    text = "No reactance, so both ends are at one angle, for lines"
    if reactance_pu is not None:
        text = f"Replaced a reactance of 0 by {reactance_pu:g} p.u. on lines"
        for line in ties:
            line.reactance_pu = reactance_pu
            log.use("tie_reactance_pu")
    log.note_each(text, [line.id for line in ties])


def _set_uncertainty(request: ClearRequest, plants: Plants, log: Log) -> None:
    """Form the groups, take bounds from history where it has them, and assume the others."""
    case, options = request.case, log.options
    regroups = options.portfolios not in (None, "none")
    if regroups:
        portfolios.add_portfolios(case, log)
    if options.load_zones or (options.load_band is not None and not case.load_zones):
        load_zones.add_zones(request, log)
    known = bound_by_history(case, plants.capacity_mw, log)
    fill_bounds(case, plants, log)
    changed_ids = plants.changed_ids | {ver_id for kind, ver_id in known if kind == "plant"}
    unbounded = [
        portfolio
        for portfolio in case.portfolios
        if ("portfolio", portfolio.id) not in known
        and (regroups or options.correlation is not None or changed_ids & set(portfolio.ver_ids))
    ]
    portfolios.bound_by_correlation(case, unbounded, log)
    if regroups or options.ver_bid is not None:
        portfolios.merge_bids(request, log)
    load_zones.set_bands(case, {zone_id for kind, zone_id in known if kind == "zone"}, log)


def start_of(log: Log) -> datetime | None:
    if log.options.start_time is None:
        return None
    try:
        return read_start_time(log.options.start_time, log)
    except ValueError as error:
        log.refuse("--start-time", str(error))


def read_start_time(cell: object, log: Log) -> datetime:
    """In UTC. Raises a ValueError that gives the cause."""
    start_time, (zone, words) = lone_moment(cell, log), assumed_zone(log.options.time_zone)
    if start_time.tzinfo is None:
        log.use("time_zone")
        log.note(f"The start time has no zone, and is {words}.")
    return in_zone(start_time, zone)


def _fill_ramps(case: Case, percent: float, log: Log) -> None:
    filled = {}
    for unit in case.generators:
        capacity_mw = max(map(abs, (unit.min_mw, unit.max_mw, *unit.max_mw_by_period)))
        for name in ("ramp_up_mw_per_minute", "ramp_down_mw_per_minute"):
            if not unit.HasField(name):
                setattr(unit, name, capacity_mw * percent / 100)
                filled[unit.id] = True
                log.use("ramp_percent")
    text = f"Set a ramp rate of {percent:g}% of capacity per minute for generators"
    log.note_each(text, list(filled))
