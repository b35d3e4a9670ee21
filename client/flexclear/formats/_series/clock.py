"""When each row of a table holds: a period counted from 0, or a time in UTC."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np
from numpy.typing import NDArray

from flexclear.formats._imported import quoted
from flexclear.formats._series.time_columns import (
    calendar_days,
    counts_periods,
    holds_time_of_day,
    read_moments,
    times_of_day,
    whole_numbers,
)
from flexclear.formats._series.titles import Column
from flexclear.formats._table import Row, Table
from flexclear.formats._time_zones import as_written, assumed_zone, to_zone

Ticks = NDArray[np.int64]

# A time is held as a whole number of ticks since 1970 in UTC, so that times compare exactly.
TICK = timedelta(microseconds=1)
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# Stands for the period of a row that has none, and so holds for the whole horizon.
ALWAYS = np.iinfo(np.int64).min


@dataclass(frozen=True)
class Clock:
    """Each row's period or time. `title` is the column to name in a fault."""

    title: str
    values: Ticks
    # None if the values are periods. Otherwise the zone in which to show times.
    zone: tzinfo | None = None
    # What the table calls period 0.
    first_period: int = 0

    def show(self, value: int) -> str:
        if self.zone is None:
            return f"period {value + self.first_period}"
        return as_written(EPOCH + int(value) * TICK, self.zone)


def usual_step(ticks: Ticks) -> int | None:
    """The most frequent distance between neighbouring times; of several, the shortest."""
    gaps, counts = np.unique(np.diff(np.unique(ticks)), return_counts=True)
    return int(gaps[counts.argmax()]) if len(gaps) else None


def read_clock(
    table: Table, columns: Mapping[str, Column], series: list[Ticks], interval: timedelta
) -> Clock | None:
    """None if no column tells the time. `series` lists the rows of each item."""
    titles = {role: column.title for role, column in columns.items()}
    has_calendar = {"year", "month", "day"} <= titles.keys()
    roles = ("time", "date", "end", *["day"] * has_calendar, "period", "hour", "hour_ending")
    role = next((role for role in roles if role in titles), None)
    if role is None:
        return None
    title = titles[role]
    if role == "time" and holds_time_of_day(table, title):
        role = "day" if has_calendar else "date" if "date" in titles else role
    if role not in ("date", "day") and counts_periods(table, title):
        if role.startswith("hour") and interval != timedelta(hours=1):
            cause = "counts hours, which the case's periods are not; give times, or periods"
            table.log.refuse(f"{table.place}, column {title}", cause)
        return _periods(table, title)
    moments = calendar_days(table, titles) if role == "day" else read_moments(table, titles[role])
    table.log.check()
    if all(moment.time() == datetime.min.time() for moment in moments):
        others = {each: titles[each] for each in titles if each != role}
        offsets = times_of_day(table, others, len(set(moments)) == 1, interval)
        moments = [moment + offset for moment, offset in zip(moments, offsets, strict=True)]
    zone = _zone(table, columns.get("time", columns[role]), moments)
    ticks = _in_utc(table, title, moments, zone, series)
    if role == "end":
        table.log.note(f"{table.place}: each time is the end of its interval.")
        timed = ticks != ALWAYS
        ticks[timed] -= usual_step(ticks[timed]) or interval // TICK
    return Clock(title, ticks, zone)


def _periods(table: Table, title: str) -> Clock:
    periods = whole_numbers(table, title, required=False)
    given = periods >= 0
    first = int(given.any() and periods[given].min() == 1)
    if first:
        table.log.note(f"{table.place}: periods count from 1, so its period 1 is period 0.")
    return Clock(title, np.where(given, periods - first, ALWAYS), first_period=first)


def _zone(table: Table, column: Column, moments: list[datetime]) -> tzinfo:
    """The zone of times that have none: the one in the column's title, or the user's, or UTC."""
    if column.unit:
        try:
            return to_zone(column.unit)
        except ValueError as error:
            table.log.refuse(f"{table.place}, column {column.title}", str(error))
    zone, words = assumed_zone(table.log.options.time_zone)
    if any(moment.tzinfo is None for moment in moments):
        table.log.use("time_zone")
        table.log.note(f"{table.place}: times without a zone are {words}.")
    return zone


def _in_utc(
    table: Table, title: str, moments: list[datetime], zone: tzinfo, series: list[Ticks]
) -> Ticks:
    def ticks(fold: int) -> Ticks:
        aware = (each if each.tzinfo else each.replace(tzinfo=zone, fold=fold) for each in moments)
        return np.array([(each - EPOCH) // TICK for each in aware], np.int64)

    # The two differ only in the hour that the clocks repeat or skip.
    early, late = ticks(0), ticks(1)
    skipped = np.flatnonzero(early > late).tolist()
    for row in map(table.row, skipped):
        if _has_values(row):
            row.fault(title, f"{quoted(row.cell(title))} does not exist in {zone}: clocks skip it")
    table.log.check()
    result = early.copy()
    for rows in series:
        rows = rows[::-1] if early[rows[0]] > early[rows[-1]] else rows
        repeated = _second_pass(rows, early, late)
        result[repeated] = late[repeated]
    result[skipped] = ALWAYS
    return result


def _has_values(row: Row) -> bool:
    return any(not row.is_blank(column) for column in row.table.number_columns)


def _second_pass(rows: Ticks, early: Ticks, late: Ticks) -> list[int]:
    """Of one series' rows, oldest first, those that lie in the repeat of an hour."""
    twofold = rows[early[rows] < late[rows]].tolist()
    counts, seen, second = Counter(early[twofold].tolist()), set[int](), []
    for row in twofold:
        if counts[early[row]] > 1:
            is_second = early[row] in seen
        else:
            # A time that stands once is in the repeat if the clock has already gone back, or if
            # the series begins within this hour and runs straight on past it.
            hour = [
                each
                for each in twofold
                if abs(early[each] - early[row]) < timedelta(days=1) // TICK
            ]
            back = np.flatnonzero(np.diff(early[hour]) <= 0)
            runs_on = hour[0] == rows[0] and hour[-1] != rows[-1]
            is_second = hour.index(row) > back[0] if len(back) else runs_on
        seen.add(early[row])
        second += [row] * bool(is_second)
    return second
