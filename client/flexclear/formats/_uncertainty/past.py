"""A table of past forecasts and actuals, as arrays on one axis of time."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from flexclear._spreadsheet import file_faults
from flexclear.formats._imported import Log
from flexclear.formats._measured import ACTUAL, FORECAST, Measured, Subject, subjects_of
from flexclear.formats._options import TableSource
from flexclear.formats._series.clock import ALWAYS, Ticks, usual_step
from flexclear.formats._series.horizon import distinct_times
from flexclear.formats._wind import Floats
from flexclear.v1.case_pb2 import Case

_FILES_KEPT = 4


@dataclass(frozen=True)
class Past:
    place: str
    # Rising times, or periods if the table has no clock.
    times: Ticks
    has_clock: bool
    # Each subject's forecasts, then its actuals, at those times. NaN where there is none.
    mw: dict[Subject, Floats]
    notes: list[str]
    # The options that took effect in reading it.
    used: set[tuple[str, object]]


_kept: dict[object, Past] = {}


def read_past(source: TableSource, case: Case, log: Log) -> Past:
    """The last few files are kept, since a replay asks for the same ones in every interval."""
    options = log.options
    if not isinstance(source, str | PathLike):
        return _read(source, case, Log(options))
    with file_faults(Path(source), "read"):
        status = Path(source).stat()
    file = (str(source), status.st_ino, status.st_mtime_ns, status.st_size)
    reading = (options.time_zone, options.date_order, options.encoding, options.decimal)
    key = (file, reading, case.interval_minutes, tuple(subjects_of(case).items()))
    past = _kept.get(key) or _read(source, case, Log(options))
    if key not in _kept and len(_kept) >= _FILES_KEPT:
        _kept.clear()
    _kept[key] = past
    return past


def _read(source: TableSource, case: Case, log: Log) -> Past:
    measured = Measured(source, "history", case, log)
    clock = measured.series.clock
    times = np.unique(clock.values[clock.values != ALWAYS])
    if not len(times):
        measured.series.refuse_header("has no column of times or periods")
    mw = {subject: _series_mw(measured, subject, times) for subject in measured.items}
    log.check()
    return Past(measured.series.place, times, clock.zone is not None, mw, log.notes, log.used)


def _series_mw(measured: Measured, subject: Subject, all_times: Ticks) -> Floats:
    series, item = measured.series, measured.items[subject]
    timed = item.rows[series.clock.values[item.rows] != ALWAYS]
    times, rows = distinct_times(series, item, timed)
    past_mw, at = np.full((2, len(all_times)), np.nan), np.searchsorted(all_times, times)
    reader = series.output_mw if subject[0] in ("plant", "portfolio") else series.mw
    past_mw[1, at] = reader(item, ACTUAL, rows, required=False)
    if not series.is_blank(item, FORECAST, rows):
        past_mw[0, at] = series.mw(item, FORECAST, rows, required=False)
    else:
        follows = np.diff(all_times) == usual_step(all_times)
        past_mw[0, 1:] = np.where(follows, past_mw[1, :-1], np.nan)
        series.log.note(
            f"{series.place}: where it has no forecast, the actual of the row before stands in for "
            "one, so the bounds are those of a forecast one row ahead."
        )
    return past_mw
