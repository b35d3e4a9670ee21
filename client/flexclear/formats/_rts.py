"""NREL's RTS-GMLC test system, at any time of its year."""

from datetime import datetime, timedelta
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from flexclear.formats._adjust import adjust, start_of
from flexclear.formats._imported import Imported, Log, some
from flexclear.formats._load_forecast import UNTESTED_BAND, load_band
from flexclear.formats._options import ImportOptions
from flexclear.formats._rts_reserves import read_reserves
from flexclear.formats._rts_series import EPOCH, HOUR_MINUTES, Pointers, Series, find, frame, moment
from flexclear.formats._rts_system import read_system, table
from flexclear.formats._wind import (
    COVERAGE,
    HISTORY_STEPS,
    LEAST_HISTORY_STEPS,
    STEP_MINUTES,
    Floats,
    forecast_band,
)
from flexclear.v1.case_pb2 import Case, ReserveProduct, Ver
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
        self._source = source
        self._system = system = read_system(source, log)
        columns = ("Simulation", "Category", "Object", "Parameter", "Data File")
        self._pointers = pointers = Pointers(
            source, table(source, "timeseries_pointers.csv", log, columns)
        )
        planned = [series for series in pointers.day_ahead() if series[1] != "requirement"]
        self._planned = pointers.read(HOUR_MINUTES, planned, log, required=True)
        wind = [(ver, "pmaxmw") for ver in self._wind_ids]
        actual = pointers.read(STEP_MINUTES, wind, log, required=False)
        self._actual = {ver: series for (ver, _), series in actual.items()}
        log.check()
        needed = [(area, "mwload") for area in system.load_shares] + wind
        for unit in system.scheduled_ids:
            inflow = (unit, "naturalinflow")
            needed.append(inflow if inflow in self._planned else (unit, "pmaxmw"))
        for name, parameter in needed:
            if (name, parameter) not in self._planned:
                log.fault(pointers.place, f"points to no day-ahead MW Load or PMax MW for {name}")
        log.check()
        units = system.request.case.generators
        limits = [(unit.id, limit) for unit in units for limit in ("pminmw", "pmaxmw")]
        unused = self._planned.keys() - {*needed, *limits}
        log.note_each("Left out day-ahead series of", sorted({name for name, _ in unused}))

    def wind_actual_mw(self) -> "pd.DataFrame":
        """Five-minute output: a column for each VER, and a row for the start of each interval."""
        return frame({ver: self._actual[ver] for ver in self._wind_ids if ver in self._actual})

    def wind_day_ahead_mw(self) -> "pd.DataFrame":
        """Hourly day-ahead forecasts, laid out likewise."""
        return frame({ver: self._planned[ver, "pmaxmw"] for ver in self._wind_ids})

    def load_actual_mw(self) -> "pd.DataFrame":
        """Five-minute load: a column for each area, and a row for the start of each interval.

        A column is named as `Bus.area` is, and as the area's load zone under `uncertain_load`.
        The area's loads keep fixed shares of it. The file is read at the first call.
        """
        return frame(self._actual_load)

    def load_day_ahead_mw(self) -> "pd.DataFrame":
        """Hourly day-ahead forecasts, laid out likewise."""
        return frame({area: self._planned[area, "mwload"] for area in self._system.load_shares})

    @cached_property
    def _actual_load(self) -> dict[str, Series]:
        log, areas = Log(self._log.options), self._system.load_shares
        wanted = [(area, "mwload") for area in areas]
        actual = self._pointers.read(STEP_MINUTES, wanted, log, required=True)
        log.check()
        if absent := [area for area in areas if (area, "mwload") not in actual]:
            log.refuse(self._pointers.place, f"points to no real-time MW Load for {some(absent)}")
        return {area: actual[area, "mwload"] for area in areas}

    @cached_property
    def _reserves(self) -> tuple[list[tuple[ReserveProduct, Series]], list[str]]:
        """The products with their requirements, and the notes on reading them."""
        log = Log(self._log.options)
        return read_reserves(self._source, self._system, self._pointers, log), log.notes

    @property
    def _wind_ids(self) -> list[str]:
        return list(self._system.wind_capacity_mw)

    def request(self, options: ImportOptions, *, uncertain_load: bool = False) -> Imported:
        """The market from `options.start_time`, for one hour unless the options say otherwise.

        It uses day-ahead series, and wind output up to the start time, never beyond. With
        `uncertain_load`, each area's load is likewise forecast from its past, and becomes a load
        zone named after the area, whose band held 95% of the past errors.
        """
        log = Log(options, list(self._log.notes), [], dict(self._log.places), self._log.fuels)
        # A rolling study gives every interval the same options, of which one may need fewer.
        log.used = self._log.used
        request = ClearRequest()
        request.CopyFrom(self._system.request)
        case = request.case
        start, case.periods, interval = self._horizon(start_of(log), log)
        case.interval_minutes = interval
        planned = {
            name: series.over(start, case.periods, interval)
            for name, series in self._planned.items()
        }
        if uncertain_load:
            for area in self._system.load_shares:
                planned[area, "mwload"] = self._add_load_zone(area, case, start, interval, log)
        self._add_schedules(case, planned)
        self._add_reserves(case, start, interval, log)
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

    def _add_reserves(self, case: Case, start: int, interval: int, log: Log) -> None:
        if not log.options.reserves:
            log.note("Left out reserve needs; --reserves takes the spinning reserves.")
            return
        log.use("reserves")
        products, notes = self._reserves
        log.notes += notes
        for product, need in products:
            if start < need.start_minute or start + case.periods * interval > need.end_minute:
                log.refuse(need.file, f"does not cover the horizon for {product.id}")
            case.reserve_products.append(product)
            case.reserve_products[-1].required_mw[:] = _listed(
                need.over(start, case.periods, interval)
            )

    def _add_load_zone(self, area: str, case: Case, start: int, interval: int, log: Log) -> Floats:
        """Returns the area's forecast for each period."""
        day_ahead = self._planned[area, "mwload"]
        past_mw = _history(self._actual_load[area], start, day_ahead.start_minute)
        known, steps = len(past_mw), case.periods * interval // STEP_MINUTES
        planned_mw = day_ahead.over(start - known * STEP_MINUTES, known + steps, STEP_MINUTES)
        band = load_band(past_mw - planned_mw[:known], planned_mw[known:])
        if known < LEAST_HISTORY_STEPS:
            log.note(
                "Less than a day of load is known up to the start time, so load takes its "
                f"day-ahead forecast, with a band of {UNTESTED_BAND:.0%} either way."
            )
        else:
            log.note(
                "Load forecasts carry the last error of the day-ahead forecast forward. Their "
                f"bands held {COVERAGE:.0%} of such errors in the {known // 288} days before."
            )
        lower_mw, forecast_mw, upper_mw = _by_period(band, case.periods)
        case.load_zones.add(
            id=area,
            load_ids=[f"D{bus}" for bus in self._system.load_shares[area]],
            down_mw=_listed(forecast_mw - lower_mw),
            up_mw=_listed(upper_mw - forecast_mw),
        )
        return forecast_mw

    def _add_forecast(self, ver: Ver, start: int, periods: int, interval: int, log: Log) -> None:
        day_ahead = self._planned[ver.id, "pmaxmw"]
        past_mw = _history(self._actual.get(ver.id), start, day_ahead.start_minute)
        known, steps = len(past_mw), periods * interval // STEP_MINUTES
        planned_mw = day_ahead.over(start - known * STEP_MINUTES, known + steps, STEP_MINUTES)
        capacity_mw = self._system.wind_capacity_mw[ver.id]
        band = forecast_band(past_mw, planned_mw[:known], planned_mw[known:], capacity_mw)
        ver.lower_mw[:], ver.forecast_mw[:], ver.upper_mw[:] = map(
            _listed, _by_period(band, periods)
        )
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


def _by_period(band: Floats, periods: int) -> tuple[Floats, Floats, Floats]:
    """A period's bounds hold all of its five-minute steps, and its forecast is their mean."""
    lower, forecast, upper = band.reshape(3, periods, -1)
    return lower.min(axis=1), forecast.mean(axis=1), upper.max(axis=1)


def _listed(mw: Floats) -> list[float]:
    return [round(value, 6) + 0.0 for value in mw.tolist()]
