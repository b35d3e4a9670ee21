"""The time series of an RTS-GMLC folder."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from flexclear._spreadsheet import file_faults
from flexclear.formats._cells import key
from flexclear.formats._imported import Log
from flexclear.formats._sheets import csv_file
from flexclear.formats._table import Table
from flexclear.formats._wind import STEP_MINUTES, Floats

if TYPE_CHECKING:
    import pandas as pd

# Times are whole minutes since this.
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_CLOCK = ("Year", "Month", "Day", "Period")


@dataclass(frozen=True)
class Series:
    """MW over steps of equal length, without gaps."""

    file: str
    start_minute: int
    step_minutes: int
    mw: Floats

    @property
    def end_minute(self) -> int:
        return self.start_minute + self.step_minutes * len(self.mw)

    def over(self, start_minute: int, periods: int, interval_minutes: int) -> Floats:
        """The mean of each period. Within a step, values are interpolated, so that none jumps."""
        edges = start_minute - self.start_minute + interval_minutes * np.arange(periods + 1)
        first = max(edges[0] // self.step_minutes - 1, 0)
        mw = self.mw[first : edges[-1] // self.step_minutes + 2]
        edges = edges / self.step_minutes - first
        if interval_minutes < self.step_minutes:
            return np.interp((edges[:-1] + edges[1:]) / 2, np.arange(len(mw)) + 0.5, mw)
        energy = np.interp(edges, np.arange(len(mw) + 1), np.append(0, np.cumsum(mw)))
        return np.asarray(np.diff(energy) / np.diff(edges))


def moment(minute: int) -> str:
    return f"{EPOCH + timedelta(minutes=int(minute)):%Y-%m-%d %H:%M}"


def frame(columns: dict[str, Series]) -> "pd.DataFrame":
    import pandas as pd

    def column(series: Series) -> "pd.Series[float]":
        start, step = moment(series.start_minute), f"{series.step_minutes}min"
        times = pd.date_range(start, periods=len(series.mw), freq=step, tz="UTC", name="time")
        return pd.Series(series.mw, times, copy=True)

    return pd.DataFrame({name: column(series) for name, series in columns.items()})


def find(folder: Path, relative: str) -> Path | None:
    """The data set's own pointers differ from its folders in letter case."""
    path = folder
    for part in relative.replace("\\", "/").split("/"):
        if (path / part).exists():
            path /= part
            continue
        with file_faults(path, "read"):
            names = sorted(path.iterdir()) if path.is_dir() else []
        match = [each for each in names if each.name.lower().removesuffix(".gz") == part.lower()]
        if not match:
            return None
        path = match[0]
    return path


def read_series(
    source: Path, pointers: Table, wind_ids: list[str], log: Log
) -> tuple[dict[tuple[str, str], Series], dict[str, Series]]:
    """Day-ahead series by object and parameter, and the wind plants' actual output by id."""
    wanted: dict[tuple[Path, int], list[tuple[str, str]]] = defaultdict(list)
    absent, unused = set(), set()
    for row in pointers:
        pointer, name, parameter = row.id("Data File"), row.id("Object"), key(row.id("Parameter"))
        day_ahead = key(row.id("Simulation")) == "dayahead"
        needed = day_ahead and key(row.id("Category")) != "reserve"
        path = find(source, pointer)
        if path is None and needed:
            log.fault(f"{pointers.place}, column Data File", f"{pointer} is absent")
        elif path is None:
            absent.add(Path(pointer).name)
        elif needed or (name in wind_ids and parameter == "pmaxmw"):
            # A solar-thermal plant's inflow points to its store, and is filed under the plant.
            name = name.replace("_HEAD_STORAGE", "_1") if parameter == "naturalinflow" else name
            wanted[path.resolve(), 60 if day_ahead else STEP_MINUTES].append((name, parameter))
        else:
            unused.add(path.name)
    log.note_each("These series are absent, and not needed", sorted(absent))
    log.note_each("Left out reserve needs and real-time series other than wind", sorted(unused))
    planned, actual = {}, {}
    for (path, step_minutes), columns in wanted.items():
        series = _read_file(path, step_minutes, list(dict(columns)), log)
        for name, parameter in columns if series else ():
            if step_minutes == STEP_MINUTES:
                actual[name] = series[name]
            else:
                planned[name, parameter] = series[name]
    return planned, actual


def _read_file(path: Path, step_minutes: int, names: list[str], log: Log) -> dict[str, Series]:
    faults = len(log.faults)
    columns = (*_CLOCK, *names)
    table = Table(csv_file(path, columns, log), log, columns, closed=False)
    if table.complete and not len(table):
        log.fault(table.place, "has no rows")
    if len(log.faults) > faults:
        return {}
    clock = np.array([table.numbers(column) for column in _CLOCK])
    values = {name: table.numbers(name) for name in names}
    if np.isnan(clock).any():
        return {}
    year, month, day, period = np.clip(clock, -1, 10_000).astype(int)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    wrong = (clock != [year, month, day, period]).any(axis=0) | (
        days.astype(months.dtype) != months
    )
    wrong |= (year < 1000) | (year > 9000) | (month < 1) | (month > 12)
    wrong |= (period < 1) | (period > 1440 // step_minutes)
    for index in np.flatnonzero(wrong):
        cause = f"is no date with a period from 1 to {1440 // step_minutes}"
        log.fault(table.row(int(index)).place, cause)
    if wrong.any():
        return {}
    minutes = days.astype(int) * 1440 + (period - 1) * step_minutes
    order = np.argsort(minutes, kind="stable")
    for index in np.flatnonzero(np.diff(minutes[order]) != step_minutes):
        before, after = order[index : index + 2].tolist()
        if minutes[before] == minutes[after]:
            cause = f"repeats {moment(minutes[after])} of row {table.row(before).index}"
        else:
            gap = moment(minutes[before] + step_minutes)
            cause = f"follows a gap from {gap} to {moment(minutes[after])}"
        log.fault(table.row(after).place, cause)
    start = int(minutes.min())
    return {name: Series(str(path), start, step_minutes, mw[order]) for name, mw in values.items()}
