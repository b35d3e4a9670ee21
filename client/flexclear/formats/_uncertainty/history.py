"""Bounds from a table of past forecasts and actuals, tried on rows that did not shape them."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flexclear.formats._imported import Log
from flexclear.formats._measured import Subject
from flexclear.formats._options import TableSource, each_table
from flexclear.formats._series.horizon import start_of
from flexclear.formats._uncertainty.load_zones import zone_demand_mw
from flexclear.formats._uncertainty.past import read_past
from flexclear.formats._uncertainty.portfolios import members_of
from flexclear.formats._unchecked import stacked_mw
from flexclear.formats._wind import Floats
from flexclear.v1.case_pb2 import Case

DEFAULT_CONFIDENCE = 0.95
_FLAG = "--history"
# The earlier rows give the bounds, and the rest show how they fare.
_FITTED_SHARE = 0.75
_LEAST_ROWS = 10
_MOST_LEVELS = 5
# A level of forecasts gets bounds of its own if this many of its errors lie beyond each.
_ERRORS_PER_TAIL = 10


@dataclass(frozen=True)
class ErrorBand:
    """How far actuals fell below and rose above the forecast, for each level of the forecast."""

    # The highest forecast of each level but the last.
    edges_mw: Floats
    down_mw: Floats
    up_mw: Floats

    @classmethod
    def fit(cls, forecast_mw: Floats, actual_mw: Floats, confidence: float) -> "ErrorBand":
        """The k-th smallest and largest errors, with k = ⌊(n + 1)·(1 − confidence)/2⌋.

        A new error that is exchangeable with the n past ones lies between them with at least the
        stated probability. Errors grow and skew with output, so they are split by level.
        """
        tail = (1 - confidence) / 2
        for count in range(_MOST_LEVELS, 0, -1):
            edges_mw = np.unique(np.quantile(forecast_mw, np.arange(1, count) / count))
            levels = np.searchsorted(edges_mw, forecast_mw)
            if np.bincount(levels, minlength=len(edges_mw) + 1).min() * tail >= _ERRORS_PER_TAIL:
                break
        down_mw, up_mw = [], []
        for level in range(len(edges_mw) + 1):
            errors_mw = np.sort((actual_mw - forecast_mw)[levels == level])
            rank = max(math.floor((len(errors_mw) + 1) * tail + 1e-9), 1)
            down_mw.append(max(-errors_mw[rank - 1], 0))
            up_mw.append(max(errors_mw[-rank], 0))
        return cls(edges_mw, np.array(down_mw), np.array(up_mw))

    def bounds_mw(self, forecast_mw: Floats, capacity_mw: float) -> tuple[Floats, Floats]:
        levels = np.searchsorted(self.edges_mw, forecast_mw)
        upper_mw = np.minimum(
            forecast_mw + self.up_mw[levels], np.maximum(forecast_mw, capacity_mw)
        )
        return np.maximum(forecast_mw - self.down_mw[levels], 0), upper_mw


def bound_by_history(case: Case, capacity_mw: Mapping[str, float], log: Log) -> set[Subject]:
    """Set the bounds of each plant, portfolio and zone that the history knows, and return those."""
    known: set[Subject] = set()
    for source in each_table(log.options.history):
        known |= _set_bounds(_History(source, case, log), case, capacity_mw, log)
    if known:
        subjects = [("plant", ver.id) for ver in case.vers]
        subjects += [("portfolio", portfolio.id) for portfolio in case.portfolios]
        subjects += [("zone", zone.id) for zone in case.load_zones]
        unknown = [_name(subject) for subject in subjects if subject not in known]
        log.note_each("The history has too little or nothing on", unknown)
    return known


def _set_bounds(
    history: "_History", case: Case, capacity_mw: Mapping[str, float], log: Log
) -> set[Subject]:
    members = members_of(case, log)
    for ver in case.vers:
        forecast_mw = stacked_mw([ver], "forecast_mw", _FLAG, log)[0]
        cap_mw = capacity_mw.get(ver.id, math.inf)
        if bounds := history.bounds_mw(("plant", ver.id), [], forecast_mw, cap_mw):
            ver.lower_mw[:], ver.upper_mw[:] = (mw.tolist() for mw in bounds)
    for portfolio in case.portfolios:
        forecast_mw = stacked_mw(members[portfolio.id], "forecast_mw", _FLAG, log).sum(axis=0)
        parts = [("plant", ver_id) for ver_id in portfolio.ver_ids]
        if bounds := history.bounds_mw(("portfolio", portfolio.id), parts, forecast_mw):
            portfolio.lower_mw[:], portfolio.upper_mw[:] = (mw.tolist() for mw in bounds)
    demand_mw = zone_demand_mw(case, log)
    for zone in case.load_zones:
        parts = [("load", load_id) for load_id in zone.load_ids]
        if bounds := history.bounds_mw(("zone", zone.id), parts, demand_mw[zone.id]):
            zone.down_mw[:], zone.up_mw[:] = (
                abs(mw - demand_mw[zone.id]).tolist() for mw in bounds
            )
    return history.report()


class _History:
    def __init__(self, source: TableSource, case: Case, log: Log) -> None:
        self._log, self._confidence = log, log.options.confidence or DEFAULT_CONFIDENCE
        past = read_past(source, case, log)
        self._place, self._times, self._past = past.place, past.times, past.mw
        log.used |= past.used
        for note in past.notes:
            log.note(note)
        self._fitted = math.ceil(_FITTED_SHARE * len(past.times))
        if past.has_clock and case.HasField("start_time"):
            if known := int(np.searchsorted(past.times, start_of(case))):
                # Nothing from the case's own horizon or after it may shape its bounds.
                self._fitted = min(self._fitted, known)
            else:
                log.note(f"{past.place} begins after the case does, so its bounds use hindsight.")
        # For each later row, 1 if the actual was within the bounds, 0 if not, and NaN if unknown.
        self._held: dict[Subject, Floats] = {}
        self._too_short: list[str] = []

    def bounds_mw(
        self,
        subject: Subject,
        parts: Sequence[Subject],
        forecast_mw: Floats,
        capacity_mw: float = math.inf,
    ) -> tuple[Floats, Floats] | None:
        """From the subject's own series, or else from the sum of all its `parts`."""
        parts = [subject] if subject in self._past or not parts else parts
        past_mw = np.full((2, len(self._times)), np.nan)
        if all(part in self._past for part in parts):
            past_mw = np.sum([self._past[part] for part in parts], axis=0)
        is_known: NDArray[np.bool_] = ~np.isnan(past_mw).any(axis=0)
        earlier_mw = past_mw[:, : self._fitted][:, is_known[: self._fitted]]
        if earlier_mw.shape[1] < _LEAST_ROWS:
            return None
        if earlier_mw.shape[1] < self._rows_needed:
            self._too_short.append(_name(subject))
        band = ErrorBand.fit(earlier_mw[0], earlier_mw[1], self._confidence)
        later_forecast_mw, later_mw = past_mw[:, self._fitted :]
        lower_mw, upper_mw = band.bounds_mw(later_forecast_mw, capacity_mw)
        held = (lower_mw - 1e-9 <= later_mw) & (later_mw <= upper_mw + 1e-9)
        self._held[subject] = np.where(is_known[self._fitted :], held, np.nan)
        return band.bounds_mw(forecast_mw, capacity_mw)

    @property
    def _rows_needed(self) -> int:
        return math.ceil(2 / (1 - self._confidence) - 1 - 1e-9)

    def report(self) -> set[Subject]:
        """Note what was derived and how it fared, and return whose bounds those are."""
        log, place, percent = self._log, self._place, f"{100 * self._confidence:g}%"
        if not self._held:
            cause = f"has too few rows: bounds need {_LEAST_ROWS} of one plant or zone"
            log.refuse(place, f"{cause} in the first {_FITTED_SHARE:.0%}, before the case begins")
        log.note_each(
            f"Bounds at {percent} confidence come from the first {self._fitted:,} of the "
            f"{len(self._times):,} times in {place}, for",
            list(map(_name, self._held)),
        )
        log.note_each(
            f"{percent} confidence needs {self._rows_needed:,} rows, so the bounds are only the "
            "largest errors seen, for",
            self._too_short,
        )
        log.note(_coverage(self._held))
        return set(self._held)


def _name(subject: Subject) -> str:
    return subject[1] if subject[0] == "plant" else " ".join(subject)


def _coverage(held: Mapping[Subject, Floats]) -> str:
    shares: dict[str, dict[str, float]] = defaultdict(dict)
    for (kind, item_id), rows in held.items():
        if not np.isnan(rows).all():
            shares[kind][item_id] = float(np.nanmean(rows))
    if not shares:
        return "The history has no later rows on which to try those bounds."
    parts = []
    for kind, own in shares.items():
        worst = min(own, key=own.__getitem__)
        least = f" (least {own[worst]:.1%}, {worst})" if len(own) > 1 else ""
        parts.append(f"{np.mean(list(own.values())):.1%} for {kind}s{least}")
    together = np.min(list(held.values()), axis=0)
    if len(held) > 1 and not np.isnan(together).all():
        parts.append(f"{np.nanmean(together):.1%} for all at once")
    return f"At the {len(together):,} later times, those bounds held {'; '.join(parts)}."
