"""The time series of an RTS-GMLC folder."""

from collections import defaultdict
from collections.abc import Iterable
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
HOUR_MINUTES = 60
_CLOCK = ("Year", "Month", "Day", "Period")

# The object that a series is about, and its parameter as `key` spells it.
SeriesId = tuple[str, str]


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


class Pointers:
    """Where each series lies. A file is read only when one of its series is asked for."""

    def __init__(self, source: Path, pointers: Table) -> None:
        self.place, self._source = pointers.place, source
        # By step in minutes, then by object and parameter.
        self._files: dict[int, dict[SeriesId, str]] = {HOUR_MINUTES: {}, STEP_MINUTES: {}}
        for row in pointers:
            name, parameter = row.id("Object"), key(row.id("Parameter"))
            # A solar-thermal plant's inflow points to its store, and is filed under the plant.
            name = name.replace("_HEAD_STORAGE", "_1") if parameter == "naturalinflow" else name
            step = HOUR_MINUTES if key(row.id("Simulation")) == "dayahead" else STEP_MINUTES
            self._files[step][name, parameter] = row.id("Data File")

    def day_ahead(self) -> list[SeriesId]:
        return list(self._files[HOUR_MINUTES])

    def read(
        self, step_minutes: int, wanted: Iterable[SeriesId], log: Log, *, required: bool
    ) -> dict[SeriesId, Series]:
        """Those of the wanted series that the folder has. If `required`, each file must exist."""
        by_file: dict[str, list[SeriesId]] = defaultdict(list)
        for series_id in wanted:
            if pointer := self._files[step_minutes].get(series_id):
                by_file[pointer].append(series_id)
        found: dict[SeriesId, Series] = {}
        for pointer, ids in by_file.items():
            if path := find(self._source, pointer):
                columns = _read_file(path.resolve(), step_minutes, list(dict(ids)), log)
                found |= {series_id: columns[series_id[0]] for series_id in ids if columns}
            elif required:
                log.fault(f"{self.place}, column Data File", f"{pointer} is absent")
            else:
                log.note(f"The series {Path(pointer).name} is absent.")
        return found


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
