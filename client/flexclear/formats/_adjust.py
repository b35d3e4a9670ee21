"""The import options that apply to a request from any source."""

import math
from datetime import datetime

import numpy as np

from flexclear.formats._cells import in_utc, to_time
from flexclear.formats._imported import Imported, Log
from flexclear.formats._options import LEAST_REACTANCE_PU
from flexclear.formats._vers import add_vers, total_load_mw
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
    if options.load_mw is not None:
        _scale_loads(case, options.load_mw, log)
    if report_gaps:
        _bound_generators(case, log)
    if options.tie_reactance_pu is not None:
        ties = [line for line in case.lines if abs(line.reactance_pu) < LEAST_REACTANCE_PU]
        for line in ties:
            line.reactance_pu = options.tie_reactance_pu
        text = f"Replaced a reactance of 0 by {options.tie_reactance_pu:g} p.u. on lines"
        log.note_each(text, [line.id for line in ties])
    add_vers(request, log)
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
    return log.finish(request)


def start_of(log: Log) -> datetime | None:
    if log.options.start_time is None:
        return None
    try:
        start_time = to_time(log.options.start_time)
    except ValueError as error:
        log.refuse("--start-time", str(error))
    if start_time.tzinfo is None:
        log.note("The start time has no zone, and is taken as UTC.")
    return in_utc(start_time)


def _scale_loads(case: Case, load_mw: float, log: Log) -> None:
    peak_mw = float(np.max(total_load_mw(case, "--load-mw", log)))
    if math.isclose(peak_mw, load_mw, rel_tol=1e-6):
        return
    for load in case.loads:
        load.demand_mw[:] = [mw * load_mw / peak_mw for mw in load.demand_mw]
    log.note(f"Scaled all loads to a peak total of {load_mw:g} MW, from {peak_mw:g}.")


def _bound_generators(case: Case, log: Log) -> None:
    """A request holds no infinity."""
    limits_mw = [abs(mw) for unit in case.generators for mw in (unit.min_mw, unit.max_mw)]
    limits_mw += [max(map(abs, load.demand_mw)) for load in case.loads]
    ample_mw = sum(filter(math.isfinite, limits_mw))
    units = [unit for unit in case.generators if math.inf in (-unit.min_mw, unit.max_mw)]
    for unit in units:
        unit.min_mw, unit.max_mw = max(unit.min_mw, -ample_mw), min(unit.max_mw, ample_mw)
    text = f"Infinite limits became {ample_mw:,.1f} MW, all loads and limits together, for"
    log.note_each(text, [unit.id for unit in units])


def _fill_ramps(case: Case, percent: float, log: Log) -> None:
    filled = {}
    for unit in case.generators:
        capacity_mw = max(map(abs, (unit.min_mw, unit.max_mw, *unit.max_mw_by_period)))
        for name in ("ramp_up_mw_per_minute", "ramp_down_mw_per_minute"):
            if not unit.HasField(name):
                setattr(unit, name, capacity_mw * percent / 100)
                filled[unit.id] = True
    text = f"Set a ramp rate of {percent:g}% of capacity per minute for generators"
    log.note_each(text, list(filled))
