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
from flexclear_server.market.security import TOLERANCE_MW
from flexclear_server.solve.compiled import ABSENT
from flexclear_server.solve.generated.chords import Chords
from flexclear_server.solve.generated.cover import Cover, Holdings, Ports
from flexclear_server.solve.generated.entries import Entries
from flexclear_server.solve.generated.lines import Lines
from flexclear_server.solve.generated.pooled import Pooled
from flexclear_server.solve.generated.shaped import Shaped, profiles_of
from flexclear_server.solve.generated.sheet import Part, Sheet
from flexclear_server.solve.generated.tied import Tied
from flexclear_server.solve.line_limits import LineLimits
from flexclear_server.solve.problem import PeriodPrices, Problem, pick
from flexclear_server.solve.program import AT_LOWER, BASIC

# $/MWh. An interior point leaves a trace of a price on every limit, binding or not.
_FAINT_PRICE = 5e-5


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
    # Where the state is an interior point: the one that the simplex rounds had reached.
    last_basis: "Seed | None"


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
        self._balance = _within(rows, problem.balance[index])
        injecting, self._buses, self._signs = problem.injecting(index)
        self._injecting = self._local(injecting)

        self.own_columns, self.own_rows = Part(AT_LOWER, len(columns)), Part(BASIC, len(rows))
        self.chords = Chords(
            *(each[self._curved] for each in (self._quadratic, self._lower, self._upper))
        )
        self.lines = Lines(market.grid)
        # Whether it has entries, but only those of its first matching.
        self.is_fresh = False
        self._last_basis: Seed | None = None
        self._margin_mw = 0.0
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
    def is_central(self) -> bool:
        """Whether its state is the guide's interior point, from which no simplex can start."""
        return self._last_basis is not None

    @property
    def is_pooled(self) -> bool:
        return isinstance(self.cover, Pooled)

    def write(self, sheet: Sheet, slack_price: float, *, for_guide: bool = False) -> Ints:
        """Returns the places of the period's market columns on the sheet."""
        program = self.problem.compiled.program
        columns = sheet.columns(
            self.own_columns,
            self._cost,
            self._lower,
            self._upper,
            quadratic=self._quadratic * for_guide,
        )
        rows = sheet.rows(
            self.own_rows, program.row_lower[self._rows], program.row_upper[self._rows]
        )
        sheet.put(rows[self._matrix.row], columns[self._matrix.col], self._matrix.data)
        if len(self._curved) and not for_guide:
            self.chords.write(sheet, columns[self._curved])
        limit_rows = self.lines.write(
            sheet,
            (columns[self._injecting], self._buses, self._signs),
            self.problem.room_mw(self.index, self.lines.limits, self._margin_mw),
            self._overload_price or slack_price,
        )
        if self.problem.has_ranges:
            ports = Ports(
                columns[self._reserve], columns[self._width], limit_rows, slack_price, for_guide
            )
            self.cover.write(sheet, ports)
        return columns

    def hub_rows(self, sheet: Sheet) -> Ints:
        """The rows on the sheet that join all units and VERs."""
        balance = sheet.places(self.own_rows)[self._balance[self._balance != ABSENT]]
        return np.concatenate([balance, sheet.places(self.lines.rows)])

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
        return self.cover.gap(self.holdings()) + self.chords.gap(self._curved_mw())

    def add_entries(self) -> bool:
        return self.cover.refine(self.holdings())

    def add_chords(self, *, strictly: bool = False) -> bool:
        # Without ranges a round costs little.
        strictly = strictly or not self.problem.has_ranges
        return len(self._curved) > 0 and self.chords.refine(self._curved_mw(), strictly=strictly)

    def violated_limits(
        self, count: int, checkpoint: Callable[[], None], *, swings: bool
    ) -> LineLimits:
        """Further limits that the schedule passes or, with `swings`, any output in the ranges."""
        market, holdings = self.problem.market, self.holdings()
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
        self.cover = Entries(self.problem.market, self.lines, self.cover, self.holdings())
        self.is_fresh = True

    def seed(self) -> Seed:
        state = self.own_columns, self.own_rows, self._curved, self.chords, self.lines, self.cover
        return Seed(*state, self.objective(0), self._last_basis)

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
            id(seed.last_basis): seed.last_basis,
            id(held): LineLimits.of(market.grid, held.line, held.way, held.outage),
        }
        seed = copy.deepcopy(seed, replacements)
        self.own_columns, self.own_rows = seed.own_columns, seed.own_rows
        self.lines, self.cover = seed.lines, seed.cover
        self.chords.adopt(seed.chords)
        self._last_basis, self.is_fresh = seed.last_basis, False
        if not self.is_central:
            self.drop_idle_limits()

    def frozen(self) -> "Period":
        """A copy whose policy keeps its present shape."""
        frozen = copy.copy(self)
        frozen.own_columns, frozen.own_rows, frozen.chords, frozen.lines = copy.deepcopy(
            (self.own_columns, self.own_rows, self.chords, self.lines)
        )
        market, range_mw = self.problem.market, self.holdings().range_mw
        profiles = profiles_of(market, self.surrogate_mw())
        if self.is_central and market.policy is PolicyKind.LIFTED:
            frozen.cover = Tied(market, frozen.lines, profiles, range_mw)
        else:
            frozen.cover = Shaped(market, frozen.lines, profiles, np.arange(len(range_mw)))
        if self.is_central:
            frozen.chords.split(np.arange(len(self._curved)), self._curved_mw(), self._curved_mw())
            if not market.trades_ranges:
                # No schedule can give way, so a trace of swing on a full line would close a range.
                frozen._margin_mw = TOLERANCE_MW / 2
        frozen._last_basis = None
        return frozen

    def take_awards(self, frozen: "Period") -> None:
        """Take a frozen copy's exact awards in place of an interior point's, but not its prices."""
        assert isinstance(self.cover, Entries)
        self.own_columns.value = frozen.own_columns.value
        self.add_limits(
            frozen.lines.limits[np.arange(len(self.lines.limits), len(frozen.lines.limits))]
        )
        self.lines.take_overloads(frozen.lines)
        self.cover.take(frozen.surrogate_mw())

    def leave_basis(self) -> None:
        if not self.is_central:
            market = self.problem.market
            self._last_basis = copy.deepcopy(self.seed(), {id(market): market})

    def return_to_basis(self) -> None:
        if self._last_basis is not None:
            self.adopt(self._last_basis)

    def surrogate_mw(self) -> sp.csr_array:
        return self.cover.surrogate_mw(self.holdings())

    def prices(self) -> PeriodPrices:
        energy = pick(self.own_rows.dual, self._balance)
        reserve, width, effect = self.cover.prices(self.holdings())
        line = self.lines.prices
        if self.is_central:
            reserve, line = (np.where(abs(p) < _FAINT_PRICE, 0, p) for p in (reserve, line))
            effect = effect * (line > 0)[:, None]
        return PeriodPrices(energy, reserve, width, self.lines.limits, line, effect)

    @property
    def _overload_price(self) -> float | None:
        return self.problem.market.penalties.get(Violation.KIND_LINE_OVERLOAD)

    def _overload_mw(self) -> Floats:
        return self.lines.overload_mw(self.problem.market.grid.network.line_count)

    def _curved_mw(self) -> Floats:
        return self.own_columns.value[self._curved]

    def holdings(self) -> Holdings:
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
