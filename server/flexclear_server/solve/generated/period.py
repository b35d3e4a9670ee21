"""One period's share of the LP: its slice of the market, its chords, its lines and its cover."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from flexclear.v1.violation_pb2 import Violation
from flexclear_server.arrays import Floats, Ints
from flexclear_server.market.loading import line_loading, response_mw
from flexclear_server.market.market import PolicyKind
from flexclear_server.solve.compiled import ABSENT
from flexclear_server.solve.generated.chords import Chords
from flexclear_server.solve.generated.cover import Cover, Holdings, Ports
from flexclear_server.solve.generated.entries import Entries
from flexclear_server.solve.generated.lines import Lines
from flexclear_server.solve.generated.pooled import Pooled
from flexclear_server.solve.generated.shaped import Shaped
from flexclear_server.solve.generated.sheet import Part, Sheet
from flexclear_server.solve.line_limits import LineLimits
from flexclear_server.solve.problem import PeriodPrices, Problem, pick
from flexclear_server.solve.program import AT_LOWER, BASIC


@dataclass(frozen=True)
class Seed:
    """A period's state without its data, from which a like period can start."""

    own_columns: Part
    own_rows: Part
    curved: Ints
    chords: Chords
    lines: Lines
    cover: Cover
    objective: float


class Period:
    def __init__(
        self, problem: Problem, index: int, columns: Ints, rows: Ints, matrix: sp.coo_array
    ) -> None:
        """`columns` and `rows` are the period's own in the compiled market; `matrix` is theirs."""
        self.problem, self.index, self.columns = problem, index, columns
        self._rows, self._matrix = rows, matrix
        market, program = problem.market, problem.compiled.program
        self._cost, self._lower, self._upper = (
            each[columns] for each in (program.cost, program.lower, program.upper)
        )
        self._quadratic = (
            0 * self._cost if program.quadratic is None else program.quadratic[columns]
        )
        self._curved = np.flatnonzero((self._quadratic > 0) & (self._upper > self._lower))
        self._reserve, self._width = (
            self._local(problem.reserve[index]),
            self._local(problem.width[index]),
        )
        injecting, self._buses, self._signs = problem.injecting(index)
        self._injecting = self._local(injecting)

        self.own_columns, self.own_rows = Part(AT_LOWER, len(columns)), Part(BASIC, len(rows))
        self.chords = Chords(
            *(each[self._curved] for each in (self._quadratic, self._lower, self._upper))
        )
        self.lines = Lines(market.grid)
        # Whether it has entries, but only those of its first matching.
        self.is_fresh = False
        self.cover: Cover
        if not problem.has_ranges:
            self.cover = Cover(market, self.lines)
        elif market.policy is PolicyKind.FIXED_PARTICIPATION:
            self.cover = Shaped.by_participation(market, self.lines, index)
        else:
            self.cover = Pooled(market, self.lines)

    @property
    def has_entries(self) -> bool:
        return isinstance(self.cover, Entries)

    @property
    def is_pooled(self) -> bool:
        return isinstance(self.cover, Pooled)

    def write(self, sheet: Sheet, slack_price: float) -> Ints:
        """Returns the places of the period's market columns on the sheet."""
        program = self.problem.compiled.program
        columns = sheet.columns(self.own_columns, self._cost, self._lower, self._upper)
        rows = sheet.rows(
            self.own_rows, program.row_lower[self._rows], program.row_upper[self._rows]
        )
        sheet.put(rows[self._matrix.row], columns[self._matrix.col], self._matrix.data)
        if len(self._curved):
            self.chords.write(sheet, columns[self._curved])
        limit_rows = self.lines.write(
            sheet,
            (columns[self._injecting], self._buses, self._signs),
            self.problem.room_mw(self.index, self.lines.limits),
            self._overload_price or slack_price,
        )
        if self.problem.has_ranges:
            ports = Ports(columns[self._reserve], columns[self._width], limit_rows, slack_price)
            self.cover.write(sheet, ports)
        return columns

    def objective(self, slack_price: float) -> float:
        """With the true curves, not their chords."""
        mw = self.own_columns.value
        cost = float((self._cost + self._quadratic * mw) @ mw)
        overload_cost = (self._overload_price or slack_price) * float(self._overload_mw().sum())
        return cost + overload_cost + slack_price * self.cover.slack_mw()

    def slack_mw(self) -> float:
        """By how much the solution passes limits that it may not."""
        overload_mw = 0.0 if self._overload_price else float(self._overload_mw().sum())
        return overload_mw + self.cover.slack_mw()

    def gap(self) -> float:
        """The most that further entries and chords could save."""
        return self.cover.gap(self._holdings()) + self.chords.gap(self._curved_mw())

    def add_entries(self) -> bool:
        return self.cover.refine(self._holdings())

    def add_chords(self, *, strictly: bool = False) -> bool:
        return len(self._curved) > 0 and self.chords.refine(self._curved_mw(), strictly=strictly)

    def violated_limits(
        self, count: int, checkpoint: Callable[[], None], *, swings: bool
    ) -> LineLimits:
        """Further limits that the schedule passes or, with `swings`, any output in the ranges."""
        market, holdings = self.problem.market, self._holdings()
        injected_mw = market.at_buses(
            self._buses, self._signs * self.own_columns.value[self._injecting]
        )
        loading = line_loading(
            market.grid,
            injected_mw + self.problem.firm_injection_mw(self.index),
            response_mw(market, self.surrogate_mw(), holdings.range_mw) if swings else None,
            exact=market.policy is PolicyKind.LIFTED and not isinstance(self.cover, Shaped),
            checkpoint=checkpoint,
        )
        held = (
            self.lines.limits if self.cover.holds_swings == swings else LineLimits.none(market.grid)
        )
        return held.most_violated(market.grid, loading, self._overload_mw(), count)

    def add_limits(self, limits: LineLimits) -> None:
        if len(limits):
            self.lines.add(limits)
            self.cover.limits_added(len(limits))

    def drop_idle_limits(self) -> None:
        kept = ~self.lines.idle()
        self.lines.keep(kept)
        self.cover.limits_kept(kept)

    def unpool(self) -> None:
        """Go from pooled reserves to policy entries, keeping the lines that bind."""
        assert isinstance(self.cover, Pooled)
        self.drop_idle_limits()
        self.cover = Entries(self.problem.market, self.lines, self.cover, self._holdings())
        self.is_fresh = True

    def seed(self) -> Seed:
        state = self.own_columns, self.own_rows, self._curved, self.chords, self.lines, self.cover
        return Seed(*state, self.objective(0))

    def fits(self, seed: Seed) -> bool:
        sizes = len(seed.own_columns), len(seed.own_rows)
        return sizes == (len(self.columns), len(self._rows)) and np.array_equal(
            seed.curved, self._curved
        )

    def adopt(self, seed: Seed) -> None:
        market, held = self.problem.market, seed.lines.limits
        # The copy meets this period's market and limits wherever the seed's stood.
        replacements = {
            id(seed.cover.market): market,
            id(held): LineLimits.of(market.grid, held.line, held.way, held.outage),
        }
        seed = copy.deepcopy(seed, replacements)
        self.own_columns, self.own_rows = seed.own_columns, seed.own_rows
        self.lines, self.cover = seed.lines, seed.cover
        self.chords.adopt(seed.chords)
        self.drop_idle_limits()
        self.is_fresh = False

    def frozen(self) -> "Period":
        """A copy whose policy keeps its present shape."""
        frozen = copy.copy(self)
        frozen.own_columns, frozen.own_rows, frozen.chords, frozen.lines = copy.deepcopy(
            (self.own_columns, self.own_rows, self.chords, self.lines)
        )
        frozen.cover = Shaped.like(self.problem.market, frozen.lines, self.surrogate_mw())
        return frozen

    def surrogate_mw(self) -> sp.csr_array:
        return self.cover.surrogate_mw(self._holdings())

    def prices(self) -> PeriodPrices:
        balance = self.problem.balance[self.index]
        energy = pick(self.own_rows.dual, _within(self._rows, balance))
        reserve, width, effect = self.cover.prices(self._holdings())
        return PeriodPrices(energy, reserve, width, self.lines.limits, self.lines.prices, effect)

    @property
    def _overload_price(self) -> float | None:
        return self.problem.market.penalties.get(Violation.KIND_LINE_OVERLOAD)

    def _overload_mw(self) -> Floats:
        return self.lines.overload_mw(self.problem.market.grid.network.line_count)

    def _curved_mw(self) -> Floats:
        return self.own_columns.value[self._curved]

    def _holdings(self) -> Holdings:
        own, reserve = self.own_columns, self._reserve
        return Holdings(
            reserve_mw=pick(own.value, reserve),
            cap_mw=pick(self._upper, reserve),
            reserve_status=np.append(own.status, AT_LOWER)[reserve],
            reserve_reduced_cost=pick(own.dual, reserve),
            range_mw=pick(own.value, self._width),
        )

    def _local(self, columns: Ints) -> Ints:
        return _within(self.columns, columns)


def _within(own: Ints, places: Ints) -> Ints:
    return np.where(places == ABSENT, ABSENT, np.searchsorted(own, places))
