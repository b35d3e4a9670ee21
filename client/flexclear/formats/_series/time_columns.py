"""Columns of periods, dates and times of day, as people and spreadsheets write them."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import datetime, timedelta
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flexclear.formats._cells import to_time
from flexclear.formats._imported import Log, quoted
from flexclear.formats._table import Table

_EXCEL_EPOCH = datetime(1899, 12, 30)
# Excel's day numbers for the years 1954 to 2119. No horizon begins at so late a period.
_EXCEL_DAYS = (20_000, 80_000)
_SLASHED = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?![\d:])[ T,]*(.*)")
_YEARS = range(1900, 2201)
_DAY = timedelta(days=1)
_PERIODS_A_DAY = (24, 48, 96, 288)


def counts_periods(table: Table, title: str) -> bool:
    numbers = table.numbers_or_nan(title)
    if np.isnan(numbers).all():
        return all(row.is_blank(title) for row in table)
    is_mostly_numbers = 2 * np.isfinite(numbers).sum() >= sum(not r.is_blank(title) for r in table)
    return bool(is_mostly_numbers and np.nanmin(numbers) < _EXCEL_DAYS[0])


def holds_serial_times(table: Table, title: str) -> bool:
    return bool(_is_serial(table.numbers_or_nan(title)).all())


def _is_serial(numbers: NDArray[np.float64]) -> NDArray[np.bool_]:
    return (_EXCEL_DAYS[0] <= numbers) & (numbers <= _EXCEL_DAYS[1])


def whole_numbers(table: Table, title: str, *, required: bool = True) -> NDArray[np.int64]:
    """A cell that is blank, where none is `required`, gives -1."""
    numbers = table.numbers_or_nan(title)
    is_good = (numbers == numbers.round()) & (numbers >= 0) & (numbers < 2**31)
    for row in map(table.row, np.flatnonzero(~is_good).tolist()):
        if (number := row.read(title, table.to_number, required=required)) is not None:
            row.fault(title, f"must be a whole number that is not negative, not {number:g}")
    table.log.check()
    return np.where(is_good, numbers, -1).astype(np.int64)


def _each(table: Table, title: str, parse: Callable[[Any], Any]) -> list[Any]:
    """A long table repeats each time for every item, so each text is parsed once."""
    parse = cache(parse)
    return [row.read(title, parse, required=True) for row in table]


def read_moments(table: Table, title: str) -> list[datetime]:
    """Each row's date or time, with a zone only if one is written. The caller checks the log."""
    day_first = _is_day_first(table, title)
    numbers = table.numbers_or_nan(title)
    is_serial = _is_serial(numbers)
    serials: dict[Any, datetime] = {}
    if is_serial.any():
        table.log.note(f"{table.place}: read the numbers in {title} as Excel's serial times.")
        seconds = numbers[is_serial] * _DAY.total_seconds()
        # A serial that is saved with four decimals is up to 4.32 s off.
        unit = 60 if (abs((seconds + 30) % 60 - 30) < 4.4).all() else 1
        rows = map(table.row, np.flatnonzero(is_serial).tolist())
        for row, units in zip(rows, (seconds / unit).round().tolist(), strict=True):
            serials[row.cell(title)] = _EXCEL_EPOCH + timedelta(seconds=units * unit)
    return _each(table, title, lambda cell: serials.get(cell) or _plausible(cell, day_first))


def lone_moment(cell: object, log: Log) -> datetime:
    """A time outside any column, where only the user can settle the order of day and month."""
    try:
        return to_time(cell)
    except ValueError:
        if not (log.options.date_order and _SLASHED.fullmatch(str(cell))):
            raise
    log.use("date_order")
    return _plausible(cell, log.options.date_order == "dmy")


def _is_day_first(table: Table, title: str) -> bool:
    """One date that can be read in only one way settles the order for the whole column."""
    if table.log.options.date_order:
        if any(_SLASHED.fullmatch(str(row.cell(title))) for row in table):
            table.log.use("date_order")
        return table.log.options.date_order == "dmy"
    open_row = None
    for row in table:
        if found := _SLASHED.fullmatch(str(row.cell(title))):
            first, second = int(found[1]), int(found[3])
            if max(first, second) > 12 or found[2] == ".":
                return second <= 12
            open_row = open_row or (row if first != second else None)
    if open_row:
        cause = "may begin with the day or the month; give --date-order dmy or --date-order mdy"
        place = f"{open_row.place}, column {title}"
        table.log.refuse(place, f"{quoted(open_row.cell(title))} {cause}")
    return False


def _plausible(cell: Any, day_first: bool) -> datetime:
    """Databases write the years 1 and 9999 for a time that is unknown."""
    with suppress(OverflowError):
        if (moment := _moment(cell, day_first)).year in _YEARS:
            return moment
    raise ValueError(f"{quoted(cell)} is not from the years {_YEARS[0]} to {_YEARS[-1]}")


def _moment(cell: Any, day_first: bool) -> datetime:
    if isinstance(cell, datetime):
        # A workbook holds a time as a fraction of days, which may come back a little off.
        return (cell + timedelta(milliseconds=50)).replace(microsecond=0) if _is_off(cell) else cell
    text = str(cell)
    if found := _SLASHED.fullmatch(text):
        day, month = (found[1], found[3]) if day_first else (found[3], found[1])
        year = found[4] if len(found[4]) == 4 else f"20{found[4]}"
        text = f"{year}-{month:0>2}-{day:0>2} {found[5]}".strip()
    text, is_midnight = re.subn(r"(?<=[ T])24(?=:00(:00)?(?![:\d]))", "00", text)
    if re.match(r"[12]\d{3}-\d\d-\d\d", text):
        with suppress(ValueError):
            return datetime.fromisoformat(re.sub(r" (?=\d:)", " 0", text)) + is_midnight * _DAY
    try:
        return to_time(text) + is_midnight * _DAY
    except ValueError as error:
        advice = ", with the day and month in the other rows' order" if found else ""
        raise ValueError(str(error).replace(quoted(text), quoted(cell)) + advice) from None


def _is_off(moment: datetime) -> bool:
    return 0 < min(moment.microsecond, 1_000_000 - moment.microsecond) < 50_000


def calendar_days(table: Table, titles: Mapping[str, str]) -> list[datetime]:
    parts = (whole_numbers(table, titles[part]).tolist() for part in ("year", "month", "day"))
    days, parse = [], cache(_plausible)
    for row, year, month, day in zip(table, *parts, strict=True):
        try:
            days.append(parse(f"{year:04}-{month:02}-{day:02}", False))
        except ValueError as error:
            row.fault(titles["day"], str(error))
    return days


def holds_time_of_day(table: Table, title: str) -> bool:
    return bool(re.match(r"\d\d?:\d\d", str(table.row(0).cell(title))))


def _time_of_day(cell: Any) -> timedelta:
    if isinstance(cell, timedelta):
        return cell
    with suppress(ValueError):
        if (moment := _moment(f"2000-01-01 {cell}", day_first=False)).tzinfo is None:
            return moment - datetime(2000, 1, 1)
    raise ValueError(f"{quoted(cell)} is not a time of day; write it as 14:00")


def times_of_day(
    table: Table, titles: Mapping[str, str], is_one_day: bool, interval: timedelta
) -> list[timedelta]:
    """What the columns beside a date add to it."""
    role = next((r for r in ("time", "hour_ending", "hour", "period") if r in titles), None)
    if role is None:
        return [timedelta()] * len(table)
    step = timedelta(hours=1)
    if role == "time" or holds_time_of_day(table, titles[role]):
        times = _each(table, titles[role], _time_of_day)
        table.log.check()
        return [time - step * (role == "hour_ending") for time in times]
    counts = whole_numbers(table, titles[role])
    first = int(role == "hour_ending" or (counts.min() > 0 and counts.max() >= 24))
    if role == "period":
        first = int(counts.min() > 0)
        a_day = int(counts.max()) + 1 - first
        step = _DAY / a_day if a_day in _PERIODS_A_DAY and not is_one_day else interval
    table.log.note(
        f"{table.place}: {titles[role]} {first} is taken as the first "
        f"{step / timedelta(minutes=1):g} minutes of a day."
    )
    minutes = whole_numbers(table, titles["minute"]) if "minute" in titles else 0 * counts
    pairs = zip(counts.tolist(), minutes.tolist(), strict=True)
    return [min(count - first, 10_000) * step + timedelta(minutes=past) for count, past in pairs]
