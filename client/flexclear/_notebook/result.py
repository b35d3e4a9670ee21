"""A clearing with its request: a summary, frames, plots and the report."""

import math
import textwrap
from collections.abc import Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from flexclear._explain.findings import findings
from flexclear._explain.words import counted, is_secure, status_word, verdict
from flexclear._notebook import full_install
from flexclear._notebook.editing import unknown
from flexclear._notebook.frames import joined
from flexclear._policy import Policy
from flexclear._spreadsheet import file_faults
from flexclear.faults import Fault, InvalidInputError
from flexclear.tables import to_frames, write_tables
from flexclear.v1.clearing_pb2 import Clearing, Status
from flexclear.v1.request_pb2 import ClearRequest

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_TOPIC_WIDTH = 13
_LINE_WIDTH = 96


class Result:
    """What `Market.clear` returns. It can also be made from any request and its clearing.

    It prints as a summary. Its frames are indexed by id, and have a row for each item and period.
    Each plot is a Plotly figure of one `period`, or where that is None of the whole horizon.
    """

    def __init__(
        self, request: ClearRequest, clearing: Clearing, notes: Sequence[str] = ()
    ) -> None:
        self.request = request
        self.clearing = clearing
        #: What the import assumed or left out.
        self.notes = tuple(notes)

    @property
    def status(self) -> str:
        """One of "optimal", "feasible", "relaxed", "infeasible", "timed out" and "failed"."""
        return status_word(Status.Name(self.clearing.status))

    @property
    def secure(self) -> bool:
        """Whether the market cleared, with every limit proven over the whole of its ranges."""
        return is_secure(self.clearing)

    @property
    def objective(self) -> float:
        """$ over the horizon: costs less the benefits bid. NaN if the market did not clear."""
        return self.clearing.objective if self.clearing.periods else math.nan

    def __repr__(self) -> str:
        rows = findings(self.request, self.clearing, self.notes)
        if self.clearing.periods:
            rows.insert(1, ("objective", f"{self.objective:z,.2f} $"))
        rows += [("warning", warning) for warning in self.clearing.warnings]
        if self.notes:
            rows.append(("notes", f"See .notes for {counted(len(self.notes), 'assumption')}."))
        wrapper = textwrap.TextWrapper(
            _LINE_WIDTH, subsequent_indent=" " * _TOPIC_WIDTH, break_on_hyphens=False
        )
        lines = (wrapper.fill(topic.ljust(_TOPIC_WIDTH) + text) for topic, text in rows)
        return "\n".join((verdict(self.clearing), *lines))

    def __getitem__(self, table: str) -> pd.DataFrame:
        """Any table of `flexclear.tables.to_frames`, such as "dc_links", "gain" or "conflicts"."""
        if table not in self._tables:
            raise KeyError(f"{table} {unknown('table', table, self._tables)}")
        return joined(table, self._tables[table].copy(), self.request.case, self.clearing.periods)

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        return to_frames(self.clearing)

    @cached_property
    def vers(self) -> pd.DataFrame:
        """Each VER's bus, portfolio and forecast band, with its schedule, range and prices."""
        return self["vers"]

    @cached_property
    def portfolios(self) -> pd.DataFrame:
        """The forecast band of each portfolio's total, with its range and prices."""
        return self["portfolios"]

    @cached_property
    def load_zones(self) -> pd.DataFrame:
        """Each zone's band, with the part of it that units cover and its prices."""
        return self["load_zones"]

    @cached_property
    def generators(self) -> pd.DataFrame:
        """Each generator's bus and capacity, with its schedule, reserves and their prices."""
        return self["generators"]

    @cached_property
    def storage(self) -> pd.DataFrame:
        """As `generators`, with the energy held."""
        return self["storage"]

    @cached_property
    def loads(self) -> pd.DataFrame:
        """Each load's bus, zone and demand, with what it is served and pays."""
        return self["loads"]

    @cached_property
    def buses(self) -> pd.DataFrame:
        """Each bus's area and coordinates, with its energy price."""
        return self["buses"]

    @cached_property
    def lines(self) -> pd.DataFrame:
        """Each line's ends and limits, with its flow and loading on schedule and at worst."""
        return self["lines"]

    def policy(self, period: int = 0) -> Policy:
        """The re-dispatch law of one period, as a controller would hold it."""
        self._check(period)
        return Policy(self.clearing.periods[period].policy)

    def plot_ranges(self, period: int | None = None) -> "Figure":
        """The VERs' ranges against their forecast bands."""
        return self._plot("ranges", period)

    def plot_portfolios(self, period: int = 0) -> "Figure":
        """The ranges of portfolios and load zones, beside what their members could add up to."""
        return self._plot("portfolios", period)

    def plot_dispatch(self, period: int | None = None) -> "Figure":
        """The units' schedules and reserves."""
        return self._plot("dispatch", period)

    def plot_prices(self, period: int | None = None) -> "Figure":
        """Energy prices at the buses."""
        return self._plot("prices", period)

    def plot_range_prices(self, period: int | None = None) -> "Figure":
        """What a MW of range costs, down and up."""
        return self._plot("range prices", period)

    def plot_loading(self, period: int | None = None) -> "Figure":
        """The most loaded lines, on schedule and at worst."""
        return self._plot("loading", period)

    def plot_network(self, period: int = 0) -> "Figure":
        """A map of prices, plants, and each line's loading at worst."""
        return self._plot("network", period)

    def write_report(self, path: str | PathLike[str], period: int = 0) -> None:
        """Write the HTML report of `flexclear clear --report`, which opens on `period`."""
        if self.clearing.periods:
            self._check(period)
        page = full_install.report().clearing_page(self.request, self.clearing, period, self.notes)
        with file_faults(Path(path), "written"):
            Path(path).write_text(page, "utf-8")

    def write_tables(self, path: str | PathLike[str]) -> None:
        """Write a workbook (`.xlsx`) or a folder of CSV files, as `--tables` does."""
        write_tables(self.clearing, path)

    def _plot(self, name: str, period: int | None) -> "Figure":
        self._check(period or 0)
        return full_install.report().figure(name, self.request.case, self.clearing.periods, period)

    def _check(self, period: int) -> None:
        count = len(self.clearing.periods)
        if period not in range(count):
            cause = f"is {period!r}, not 0 to {count - 1}"
            if not count:
                cause = f"there is none, as the clearing's status is {self.status}"
            raise InvalidInputError([Fault("period", cause)])
