"""NREL's RTS-GMLC test system, at any time of its year."""

from datetime import datetime, timedelta
from itertools import product
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from flexclear.formats._adjust import adjust, start_of
from flexclear.formats._imported import Imported, Log
from flexclear.formats._options import ImportOptions
from flexclear.formats._rts_series import EPOCH, Series, find, frame, moment, read_series
from flexclear.formats._rts_system import read_system, table
from flexclear.formats._wind import (
    COVERAGE,
    HISTORY_STEPS,
    LEAST_HISTORY_STEPS,
    STEP_MINUTES,
    Floats,
    forecast_band,
)
from flexclear.v1.case_pb2 import Case, Ver
from flexclear.v1.request_pb2 import ClearRequest

if TYPE_CHECKING:
    import pandas as pd


def source_folder(folder: Path) -> Path | None:
    """Where the tables lie, if this is the data set's root, RTS_Data or SourceData folder."""
    for below in ("", "SourceData/", "RTS_Data/SourceData/"):
        if pointers := find(folder, below + "timeseries_pointers.csv"):
            return pointers.parent
    return None


class RtsGmlc:
    """An RTS-GMLC folder, read once. Its clock has no zone, and is taken as UTC.

    data = RtsGmlc("RTS_Data")
    options = ImportOptions(start_time="2020-07-15 14:00", periods=12, interval_minutes=5)
    request = data.request(options).request
    """

    def __init__(self, folder: str | PathLike[str], options: ImportOptions | None = None) -> None:
        """Of the `options`, only `encoding` and `decimal` count here."""
        self._log = log = Log(options or ImportOptions())
        source = source_folder(Path(folder))
        if source is None:
            log.refuse(str(folder), "is no RTS-GMLC folder: it has no timeseries_pointers.csv")
        self._system = system = read_system(source, log)
        columns = ("Simulation", "Category", "Object", "Parameter", "Data File")
        pointers = table(source, "timeseries_pointers.csv", log, columns)
        wind_ids = list(system.wind_capacity_mw)
        self._planned, self._actual = read_series(source, pointers, wind_ids, log)
        log.check()
        needed = [(area, "mwload") for area in system.load_shares]
        needed += [(ver, "pmaxmw") for ver in wind_ids]
        for unit in system.scheduled_ids:
            inflow = (unit, "naturalinflow")
            needed.append(inflow if inflow in self._planned else (unit, "pmaxmw"))
        for name, parameter in needed:
            if (name, parameter) not in self._planned:
                log.fault(pointers.place, f"points to no day-ahead MW Load or PMax MW for {name}")
        log.check()
        limits = product((unit.id for unit in system.request.case.generators), ("pminmw", "pmaxmw"))
        unused = self._planned.keys() - {*needed, *limits}
        log.note_each("Left out day-ahead series of", sorted({name for name, _ in unused}))

    def wind_actual_mw(self) -> "pd.DataFrame":
        """Five-minute output: a column for each VER, and a row for the start of each interval."""
        return frame({ver: self._actual[ver] for ver in self._wind_ids if ver in self._actual})

    def wind_day_ahead_mw(self) -> "pd.DataFrame":
        """Hourly day-ahead forecasts, laid out likewise."""
        return frame({ver: self._planned[ver, "pmaxmw"] for ver in self._wind_ids})

    @property
    def _wind_ids(self) -> list[str]:
        return list(self._system.wind_capacity_mw)

    def request(self, options: ImportOptions) -> Imported:
        """The market from `options.start_time`, for one hour unless the options say otherwise.

        It uses day-ahead series, and wind output up to the start time, never beyond.
        """
        log = Log(options, list(self._log.notes), [], dict(self._log.places), self._log.fuels)
        request = ClearRequest()
        request.CopyFrom(self._system.request)
        case = request.case
        start, case.periods, interval = self._horizon(start_of(log), log)
        case.interval_minutes = interval
        planned = {
            name: series.over(start, case.periods, interval)
            for name, series in self._planned.items()
        }
        self._add_schedules(case, planned)
        for ver in case.vers:
            self._add_forecast(ver, start, case.periods, interval, log)
        return adjust(request, log, report_gaps=False)

    def _horizon(self, start_time: datetime | None, log: Log) -> tuple[int, int, int]:
        """The start in minutes since the epoch, the periods, and their length in minutes."""
        first = max(series.start_minute for series in self._planned.values())
        last = min(series.end_minute for series in self._planned.values())
        span = f"the data run from {moment(first)} to {moment(last)}"
        if start_time is None:
            log.refuse("--start-time", f"is needed for an RTS-GMLC folder; {span}")
        start = (start_time - EPOCH) / timedelta(minutes=1)
        periods, interval = log.options.periods or 1, log.options.interval_minutes or 60
        if start % STEP_MINUTES:
            log.fault("--start-time", f"must fall on a multiple of {STEP_MINUTES} minutes")
        if interval % STEP_MINUTES:
            log.fault("--interval-minutes", f"must be a multiple of {STEP_MINUTES}")
        if start < first or start + periods * interval > last:
            log.fault("--start-time", f"the horizon is not covered: {span}")
        log.check()
        log.note(f"The horizon is {periods} × {interval:g} minutes from {moment(int(start))}.")
        if interval < 60:
            log.note("Hourly series are interpolated between the middles of their hours.")
        return int(start), periods, int(interval)

    def _add_schedules(self, case: Case, planned: dict[tuple[str, str], Floats]) -> None:
        for area, shares in self._system.load_shares.items():
            for bus, share in shares.items():
                demand_mw = _listed(share * planned[area, "mwload"])
                case.loads.add(id=f"D{bus}", bus=bus, demand_mw=demand_mw)
        for unit in case.generators:
            if (inflow_mw := planned.get((unit.id, "naturalinflow"))) is not None:
                unit.max_mw_by_period[:] = _listed(np.minimum(inflow_mw, unit.max_mw))
            if (max_mw := planned.get((unit.id, "pmaxmw"))) is not None:
                unit.max_mw_by_period[:] = _listed(max_mw)
            if (min_mw := planned.get((unit.id, "pminmw"))) is not None:
                unit.min_mw_by_period[:] = _listed(min_mw)

    def _add_forecast(self, ver: Ver, start: int, periods: int, interval: int, log: Log) -> None:
        day_ahead = self._planned[ver.id, "pmaxmw"]
        past_mw = _history(self._actual.get(ver.id), start, day_ahead.start_minute)
        known, steps = len(past_mw), periods * interval // STEP_MINUTES
        planned_mw = day_ahead.over(start - known * STEP_MINUTES, known + steps, STEP_MINUTES)
        capacity_mw = self._system.wind_capacity_mw[ver.id]
        band = forecast_band(past_mw, planned_mw[:known], planned_mw[known:], capacity_mw)
        lower, forecast, upper = band.reshape(3, periods, -1)
        ver.lower_mw[:] = _listed(lower.min(axis=1))
        ver.forecast_mw[:] = _listed(forecast.mean(axis=1))
        ver.upper_mw[:] = _listed(upper.max(axis=1))
        if known < LEAST_HISTORY_STEPS:
            log.note(
                "Less than a day of wind output is known up to the start time, so wind takes its "
                "day-ahead forecast, with bounds of 0 and its capacity."
            )
        else:
            log.note(
                "Wind forecasts blend the last output with the day-ahead forecast. Their bounds "
                f"held {COVERAGE:.0%} of such errors in the {known // 288} days before the start."
            )
        log.note("Wind has no cost, and no flexibility bid unless --ver-bid gives one.")


def _history(actual: Series | None, start: int, earliest: int) -> Floats:
    """The output of the intervals that ended by `start`, if it reaches that far."""
    if actual is None or not actual.start_minute <= start <= actual.end_minute:
        return np.empty(0)
    end = (start - actual.start_minute) // STEP_MINUTES
    steps = min(end, HISTORY_STEPS, (start - earliest) // STEP_MINUTES)
    return actual.mw[end - steps : end]


def _listed(mw: Floats) -> list[float]:
    return [round(value, 6) + 0.0 for value in mw.tolist()]
