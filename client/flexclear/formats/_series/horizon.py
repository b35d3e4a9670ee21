"""The rows of a table that cover a case's periods. Only gaps and repeats among them are faults."""

from datetime import UTC, timedelta

import numpy as np

from flexclear.formats._imported import quoted, some
from flexclear.formats._options import MAX_PERIODS
from flexclear.formats._series.clock import ALWAYS, EPOCH, TICK, Ticks, usual_step
from flexclear.formats._series.table import Item, SeriesTable
from flexclear.v1.case_pb2 import Case

_MINUTE = timedelta(minutes=1) // TICK


def complete_horizon(case: Case, series: SeriesTable) -> None:
    """Take from the table what the case leaves open: its start, interval and number of periods."""
    clock, log = series.clock, series.log
    values = clock.values[clock.values != ALWAYS]
    if not len(values):
        return
    periods, taken = int(values.max()) + 1, []
    if clock.zone is not None:
        step = usual_step(values)
        if not case.HasField("start_time"):
            case.start_time.FromDatetime(EPOCH + int(values.min()) * TICK)
            taken.append(f"its start, {clock.show(values.min())}")
        # Series that the case has already were made for the default interval.
        if step and not case.interval_minutes and not _has_series(case):
            case.interval_minutes = step / _MINUTE
            taken.append(f"its interval of {case.interval_minutes:g} minutes")
        end = int(values.max()) + (step or _interval(case))
        periods = (end - start_of(case)) // _interval(case)
    if not case.periods and periods > 1:
        if periods > MAX_PERIODS:
            cause = f"spans {periods:,} periods, and a case may have {MAX_PERIODS:,}"
            log.refuse(series.place, f"{cause}; choose some with --periods and --start-time")
        case.periods = periods
        taken.append(f"its {periods} periods")
    elif clock.zone is None and periods > (case.periods or 1):
        log.note(f"{series.place}: left out the rows after the first {case.periods} periods.")
    if taken:
        log.note(f"From {series.place}, the horizon takes {'; '.join(taken)}.")


def start_of(case: Case) -> int:
    return (case.start_time.ToDatetime(UTC) - EPOCH) // TICK


def _interval(case: Case) -> int:
    # A faulty interval is reported when the request is checked, and must not stop the reading.
    is_usable = 1e-6 < case.interval_minutes < 1e6
    return round((case.interval_minutes if is_usable else 60) * _MINUTE)


def _has_series(case: Case) -> bool:
    items = (*case.loads, *case.vers, *case.generators)
    return any(f.is_repeated and len(value) > 1 for item in items for f, value in item.ListFields())


class Horizon:
    """The periods of a case, on the clock of one table.

    A table with shorter steps than the case has several samples in each period. One with longer
    steps is refused, unless `may_hold` lets each value last for several periods.
    """

    def __init__(self, case: Case, series: SeriesTable, *, may_hold: bool = True) -> None:
        self._series, self._clock = series, series.clock
        periods = min(max(case.periods, 1), MAX_PERIODS)
        times = np.unique(self._clock.values[self._clock.values != ALWAYS])
        if self._clock.zone is None:
            self._step, self._wanted = 1, np.arange(periods)[:, None]
            return
        interval = _interval(case)
        start = start_of(case) if case.HasField("start_time") else int(times[0])
        inside = times[(start <= times) & (times < start + periods * interval)]
        self._step = step = int(np.diff(inside).min(initial=usual_step(times) or interval))
        starts = start + interval * np.arange(periods)[:, None]
        steps = f"its step of {step * TICK}", f"the interval, {interval * TICK}"
        if interval % step == 0:
            if periods * interval // step > 100 * len(times) + MAX_PERIODS:
                self._refuse_span(start, start + periods * interval - step, times)
            self._wanted = starts + np.arange(0, interval, step)
        elif may_hold and step % interval == 0:
            self._wanted = starts - (starts - times[abs(times - start).argmin()]) % step
            series.log.note(f"{series.place}: each value holds for {step // interval} periods.")
        else:
            series.log.refuse(series.place, " does not divide ".join(steps))
        first, last = self._wanted[0, 0], self._wanted[-1, -1]
        if first < times[0] or last > times[-1] or not np.isin(self._wanted, times).any():
            # A repeated time leaves the table short, and is the cause to report.
            for item in series.items.values():
                self._in_use(item)
            series.log.check()
            self._refuse_span(first, last, times)

    def _refuse_span(self, first: int, last: int, times: Ticks) -> None:
        show = self._clock.show
        self._series.log.refuse(
            self._series.place,
            f"needs rows from {show(first)} to {show(last)}, every {self._step * TICK}, but has "
            f"them from {show(times[0])} to {show(times[-1])}; see --start-time, --periods and "
            "--time-zone",
        )

    @property
    def samples(self) -> int:
        """How many rows fall in each period."""
        return int(self._wanted.shape[1])

    def rows(self, item: Item) -> Ticks | None:
        """The item's rows by period and sample; a single row if it has one for all periods.

        None if some are missing, which is logged.
        """
        values = self._clock.values[item.rows]
        if self._clock.zone is None and (values == ALWAYS).any():
            return self._lone_row(item)
        times, rows = self._in_use(item)
        missing = np.setdiff1d(self._wanted, times)
        if len(missing):
            self._report_gaps(item, missing)
            return None
        return rows[np.searchsorted(times, self._wanted)]

    def present_rows(self, item: Item) -> Ticks:
        """Those of the item's rows that are in use, even if others are missing."""
        return item.rows[np.isin(self._clock.values[item.rows], self._wanted)]

    def _lone_row(self, item: Item) -> Ticks | None:
        first, *others = self._series.rows(item)
        for row in others:
            cause = f"repeats {quoted(item.id)} from row {first.index}"
            row.fault(self._clock.title, f"{cause}; a series needs a time or period in each row")
        return None if others else item.rows[:, None]

    def _in_use(self, item: Item) -> tuple[Ticks, Ticks]:
        return distinct_times(self._series, item, self.present_rows(item))

    def _report_gaps(self, item: Item, missing: Ticks) -> None:
        """Each gap is reported at the row that follows it, and an early end at the last row."""
        clock, name = self._clock, quoted(item.id) if item.id else "the series"
        rows = item.rows[np.argsort(clock.values[item.rows], kind="stable")]
        following = np.searchsorted(clock.values[rows], missing)
        for position in np.unique(following).tolist():
            gap, is_end = missing[following == position], position == len(rows)
            if is_end and following.min() < position:
                continue
            if clock.zone is None:
                cause = f"{name} has no row for period {some((gap + clock.first_period).tolist())}"
                cause += "; periods count from 0" if gap[0] + clock.first_period == 0 else ""
            else:
                span = f"from {clock.show(gap[0])} to {clock.show(gap[-1] + self._step)}"
                cause = f"{'is followed by' if is_end else 'follows'} a gap {span}"
                cause += "" if self._series.is_wide else f" in {name}"
            self._series.table.row(rows[position - is_end]).fault(clock.title, cause)


def distinct_times(series: SeriesTable, item: Item, rows: Ticks) -> tuple[Ticks, Ticks]:
    """The rising times of these rows, and the row of each. A time that stands twice is a fault."""
    clock, table = series.clock, series.table
    times, firsts = np.unique(clock.values[rows], return_index=True)
    for index in np.setdiff1d(rows, rows[firsts]).tolist():
        first = table.row(rows[firsts[np.searchsorted(times, clock.values[index])]]).index
        whose = "" if series.is_wide or not item.id else f" of {quoted(item.id)}"
        cause = f"repeats {clock.show(clock.values[index])}{whose}"
        if clock.zone is None:
            cause += f" from row {first}"
        else:
            advice = "; if clocks went back there, give --time-zone" * (clock.zone is UTC)
            cause += f" of row {first}{advice}"
        table.row(index).fault(clock.title, cause)
    return times, rows[firsts]
