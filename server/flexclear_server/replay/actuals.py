"""A CSV table of what each VER could actually give: a `time` column, and a column for each VER."""

import itertools
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from flexclear.formats import ImportOptions
from flexclear.formats._cells import in_utc, to_time
from flexclear.formats._imported import Log
from flexclear.formats._sheets import csv_file
from flexclear.formats._table import Table
from flexclear.v1.case_pb2 import Case
from flexclear_server.replay.power_flow import Floats


def read_actuals(path: Path, case: Case, options: ImportOptions) -> tuple[Floats, list[str]]:
    """MW by period, by sample within it and by VER, and notes on the reading."""
    log, ver_ids = Log(options), [ver.id for ver in case.vers]
    columns = ("time", *ver_ids)
    table = Table(csv_file(path, columns, log), log, columns, labels=("time",), closed=False)
    log.check()
    if not len(table):
        log.refuse(table.place, "has no rows")
    stamps = [row.read("time", to_time, required=True) for row in table]
    mw = np.array([table.numbers(ver) for ver in ver_ids]).reshape(len(ver_ids), len(table)).T
    for row, ver in np.argwhere(mw < 0).tolist():
        table.row(row).fault(ver_ids[ver], f"is {mw[row, ver]:g} MW, below 0")
    log.check()
    times = [in_utc(stamp) for stamp in stamps if stamp]
    order = sorted(range(len(times)), key=times.__getitem__)
    interval = timedelta(minutes=case.interval_minutes or 60)
    step = _step(table, times, order, interval)
    first, samples, periods = times[order[0]], interval // step, case.periods or 1
    start = case.start_time.ToDatetime(UTC) if case.HasField("start_time") else first
    skipped, misaligned = divmod(start - first, step)
    if misaligned or not 0 <= skipped <= len(times) - periods * samples:
        needed = f"{_moment(start)} to {_moment(start + periods * interval - step)}"
        held = f"{_moment(first)} to {_moment(times[order[-1]])}"
        log.refuse(table.place, f"needs rows from {needed}, but has them from {held}")
    chosen = order[skipped : skipped + periods * samples]
    return mw[chosen].reshape(periods, samples, len(ver_ids)), log.notes


def _step(table: Table, times: list[datetime], order: list[int], interval: timedelta) -> timedelta:
    pairs = list(itertools.pairwise(order))
    gaps = [times[after] - times[before] for before, after in pairs]
    step = min(filter(None, (*gaps, interval)))
    for (before, after), gap in zip(pairs, gaps, strict=True):
        if not gap:
            cause = f"repeats {_moment(times[after])} of row {table.row(before).index}"
            table.row(after).fault("time", cause)
        elif gap != step:
            cause = f"follows a gap from {_moment(times[before] + step)} to {_moment(times[after])}"
            table.row(after).fault("time", cause)
    table.log.check()
    if interval % step:
        table.log.refuse(
            table.place, f"its step of {step} does not divide the interval, {interval}"
        )
    return step


def _moment(time: datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M:%S}".removesuffix(":00")
