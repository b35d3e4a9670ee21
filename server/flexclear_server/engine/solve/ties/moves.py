"""One period's policy on the face. An entry of Ĝ gets a column once the duals show its use.

A side's *answer* is the direction in which units make up for it: up for a fall, down for a rise.
"""

from enum import Enum, auto

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.engine.solve.line_limits import LineLimits
from flexclear_server.engine.solve.problem import Problem
from flexclear_server.engine.solve.solution import PeriodPrices
from flexclear_server.engine.solve.ties.effort import affords_exact_policy
from flexclear_server.engine.solve.ties.face import PRICE_TOLERANCE, Face
from flexclear_server.engine.solve.ties.lines import Lines
from flexclear_server.engine.solve.ties.patterns import Patterns
from flexclear_server.engine.solve.ties.rules import MeritOrder
from flexclear_server.market.units import DOWN, MOVE_SIGN, UP

# So few candidates are cheaper to write at once than to search.
_FEW_ENTRIES = 2_500
_SMALLEST_MOVE_MW = 1e-8
_ROUNDING_MW = 1e-6


class Form(Enum):
    # While no line is in the way, the falls of an island are answered as one side, and so are its
    # rises. Each source takes a share of the answer in proportion to its range.
    POOLED = auto()
    # Each side mixes the gains that it has with single units. Fixed participation needs no more.
    MIXED = auto()
    # As `model.policy` states it.
    EXACT = auto()


class Moves:
    def __init__(
        self, problem: Problem, face: Face, t: int, surrogate_mw: sp.csr_array, limits: LineLimits
    ) -> None:
        self._problem, self._face, self._t = problem, face, t
        self._market = market = problem.market
        # The policy in hand, which keeps every limit.
        self.surrogate_mw = surrogate_mw
        self._merit: MeritOrder | None = None
        is_exact = problem.chooses_gains and affords_exact_policy(market)
        self._unpooled_form = Form.EXACT if is_exact else Form.MIXED
        can_pool = (
            problem.chooses_gains and not len(limits) and not (is_exact and market.policy.lifted)
        )
        self._write(Form.POOLED if can_pool else self._unpooled_form, limits)

    @property
    def has_all_entries(self) -> bool:
        return not self._writable().any()

    @property
    def is_approximate(self) -> bool:
        return self._problem.chooses_gains and self.form is Form.MIXED

    def reported_duals_suffice(self, prices: PeriodPrices) -> bool:
        """A solution has no duals for the rows that lifting and the cap on gains add."""
        has_more_rows = self._market.policy.lifted or prices.gain_cap > PRICE_TOLERANCE
        return not (self.form is Form.EXACT and has_more_rows)

    def hold_at(self, prices: PeriodPrices) -> None:
        """Keep the market's objective where it is."""
        face, duals = self._face, np.zeros(len(self._face.activity))
        if self._problem.has_ranges:
            price = np.full(len(self._answer), -np.inf)
            np.maximum.at(price, self._pool, prices.range)
            is_underpriced = price[self._pool] - prices.range > PRICE_TOLERANCE
            face.hold_columns(self._problem.range[self._t, is_underpriced])
            duals[self._side_rows] = MOVE_SIGN[self._answer] * price
            duals[self._reserve_rows] = -prices.reserve
        self.lines.enter_duals(duals, prices)
        face.hold_priced([self._t], duals, PRICE_TOLERANCE, policy_only=True)
        self.close_entries(duals, PRICE_TOLERANCE)

    def hold_costs(self) -> None:
        """Keep the market's objective where it is, on a face whose awards are all held."""
        self._face.hold_rows(
            self._reserve_rows[~self._face.is_free(self._problem.reserve[self._t])]
        )
        self.lines.hold_overloads()

    def keep(self, surrogate_mw: sp.csr_array) -> None:
        """Make the face's own policy the one in hand."""
        self.surrogate_mw, self.is_restated = surrogate_mw, False

    def add_limits(self, limits: LineLimits) -> None:
        if self.form is not Form.POOLED:
            self.lines.add(limits, self._patterns, self.surrogate_mw, self._frozen_mw)
            return
        # Each side now needs its own columns. What earlier rules have held stays held.
        face, patterns, allowed = self._face, self._patterns, self._waiting
        is_usable = face.is_free(patterns.columns) | (
            face.value[patterns.columns] > _SMALLEST_MOVE_MW
        )
        allowed[patterns.direction, patterns.unit, patterns.side] = is_usable
        is_held = face.is_held(self._reserve_rows)
        self._write(self._unpooled_form, limits, allowed[:, :, self._pool])
        face.hold_rows(self._reserve_rows[is_held])
        self.charge(self._merit)
        self.write_if_few()

    def charge(self, merit: MeritOrder | None) -> None:
        """Put the units' offers on their moves, or take them off."""
        face, t, self._merit = self._face, self._t, merit
        face.cost[self._patterns.columns] = self._cost(self._patterns)
        if merit is not None and merit.steps:
            direction, unit, away_mw, price = map(np.array, zip(*merit.steps, strict=True))
            reserves, rows = self._problem.reserve[t, direction, unit], face.add_rows(away_mw)
            beyond = face.add_columns(t, np.maximum(face.value[reserves] - away_mw, 0))
            face.cost[beyond] = price
            face.put(t, rows, [reserves, beyond], [[1.0], [-1.0]])

    def write_if_few(self) -> None:
        """Under a merit order, a move against the answer waits until the duals ask for it."""
        wanted = self._writable() & self._answers() if self._merit else self._writable()
        if self.form is Form.POOLED or wanted.sum() <= _FEW_ENTRIES:
            self._add_entries(*np.nonzero(wanted))

    def add_best_entries(self, duals: Floats, tolerance: float) -> bool:
        """For each side and each unit, the two entries that would lower the objective most."""
        if self.has_all_entries:
            return False
        units, reduced = self._reduced_costs(duals)
        gain = np.where(self._writable()[:, units] & (reduced < -tolerance), -reduced, 0)
        # Equal gains are common, and all sides would then choose the same unit.
        gain *= np.random.default_rng(len(self._patterns.side)).uniform(0.7, 1, gain.shape[1:])
        chosen = np.zeros(gain.shape, bool)
        for axis in (1, 2):
            count = min(2, gain.shape[axis])
            best = np.argpartition(-gain, count - 1, axis).take(np.arange(count), axis)
            np.put_along_axis(chosen, best, True, axis)
        direction, unit, side = np.nonzero(chosen & (gain > 0))
        self._add_entries(direction, units[unit], side)
        return bool(len(side))

    def close_entries(self, duals: Floats, tolerance: float) -> None:
        """Rule out those entries without a column that would change the objective."""
        if self._waiting.any():
            units, reduced = self._reduced_costs(duals)
            self._waiting[:, units] &= abs(reduced) <= tolerance

    def changes_reserve(self, direction: Floats) -> bool:
        """Whether a step in this direction can change what some unit holds."""
        patterns = self._patterns
        used_mw = direction[patterns.columns][patterns.pattern] * abs(patterns.gain)
        if not self._market.policy.lifted:
            used_mw = np.bincount(2 * patterns.unit + patterns.direction, used_mw)
        return bool((abs(used_mw) > 1e-6).any())

    def policy_at(self, values: Floats) -> sp.csr_array:
        patterns = self._patterns
        move_mw = values[patterns.columns][patterns.pattern] * patterns.gain
        used = abs(move_mw) > _SMALLEST_MOVE_MW
        move_mw, unit = move_mw[used], patterns.unit[used]
        side = patterns.side[patterns.pattern][used]
        if self.form is Form.POOLED:
            range_mw = values[self._problem.range[self._t]]
            share = range_mw / np.maximum(np.bincount(self._pool, range_mw)[self._pool], 1e-12)
            move, side = np.nonzero((side[:, None] == self._pool) & (share > 0))
            move_mw, unit = move_mw[move] * share[side], unit[move]
        surrogate_mw = sp.csr_array((move_mw, (unit, side)), self.surrogate_mw.shape)
        return sp.csr_array(surrogate_mw + self._frozen_mw) if self._frozen_mw.nnz else surrogate_mw

    def _write(self, form: Form, limits: LineLimits, allowed: Bools | None = None) -> None:
        """State the policy in hand afresh. Below, a side may stand for a pool of them."""
        problem, market, face, t = self._problem, self._market, self._face, self._t
        sources, units = market.sources, len(market.units.ids)
        face.drop_policy(t)
        self.form, self._patterns = form, Patterns.none()
        # Whether the face has left out moves of the policy in hand, as a pool has no use for them.
        self.is_restated = False
        self.lines = Lines(problem, face, t, exact=form is Form.EXACT)
        first = self._pool = np.arange(sources.side_count)
        if form is Form.POOLED:
            kind = 2 * sources.side_island + sources.answering_direction
            _, first, self._pool = np.unique(kind, return_index=True, return_inverse=True)
        self._answer: Ints = sources.answering_direction[first]
        # The columns of a mix count as the surrogate policy does, which a lifted one would not fit.
        is_frozen = form is Form.MIXED and market.policy.lifted
        self._frozen_mw = self.surrogate_mw if is_frozen else sp.csr_array(self.surrogate_mw.shape)
        # By UP and DOWN, unit and side: the entries that have no column yet, and may get one.
        self._waiting = np.zeros((2, units, len(first)), bool)
        if problem.has_ranges:
            self._side_rows = face.add_rows(np.zeros(len(first)))
            held_mw = (
                market.policy.reserve_mw(self._frozen_mw) if is_frozen else np.zeros((2, units))
            )
            self._reserve_rows = face.add_rows(-held_mw)
            face.put(t, self._side_rows[self._pool], problem.range[t], sources.side_sign)
            face.put(t, self._reserve_rows, problem.reserve[t], -1.0)
            if not market.policy.fixed_gain:
                can_move = face.upper[problem.reserve[t]] > _SMALLEST_MOVE_MW
                self._waiting = can_move[..., None] & (
                    market.unit_island[:, None] == sources.side_island[first]
                )
                self._waiting &= True if allowed is None else allowed
            if not is_frozen:
                self._add_policy_in_hand()
            face.hold_rows(self._side_rows)
        self.lines.add(limits, self._patterns, self.surrogate_mw, self._frozen_mw)

    def _add_policy_in_hand(self) -> None:
        market, face, t = self._market, self._face, self._t
        range_mw, sign = face.value[self._problem.range[t]], MOVE_SIGN[self._answer]
        if market.policy.fixed_gain:
            together = market.same_island()
            self._add_gains(
                sp.csc_array(market.participation(t)[:, None] * together * sign), range_mw
            )
            return
        if self.form is Form.MIXED:
            self._add_gains(sp.csc_array(self.surrogate_mw / np.maximum(range_mw, 1e-12)), range_mw)
            return
        entries, move_mw = self.surrogate_mw.tocoo(), np.zeros(self._waiting.shape)
        places = np.where(entries.data > 0, UP, DOWN), entries.row, self._pool[entries.col]
        np.add.at(move_mw, places, abs(entries.data))
        if self.form is Form.POOLED:
            self.is_restated = (move_mw * ~self._answers()).sum() > _ROUNDING_MW
            move_mw *= self._answers()
            move_mw *= np.bincount(self._pool, range_mw) / np.maximum(
                move_mw.sum(axis=(0, 1)), 1e-12
            )
        is_stated = move_mw != 0
        if market.policy.lifted and self.form is Form.EXACT:
            is_stated |= self._waiting
        direction, unit, pool = np.nonzero(is_stated)
        self._add_entries(direction, unit, pool, move_mw[is_stated])

    def _add_gains(self, gains: sp.csc_array, range_mw: Floats) -> None:
        counts = np.diff(gains.indptr)
        sides = np.flatnonzero(counts)
        columns = self._face.add_columns(self._t, range_mw[sides])
        pattern = np.repeat(np.arange(len(sides)), counts[sides])
        self._add(Patterns(columns, sides, pattern, gains.indices, gains.data))

    def _add_entries(
        self, direction: Ints, unit: Ints, side: Ints, mw: Floats | None = None
    ) -> None:
        if not len(side):
            return
        market, face, t = self._market, self._face, self._t
        self._waiting[direction, unit, side] = False
        columns = face.add_columns(t, np.zeros(len(side)) if mw is None else mw)
        self._add(Patterns(columns, side, np.arange(len(side)), unit, MOVE_SIGN[direction]))
        # In the other forms, no gain is above both 1 and the largest in hand.
        if self.form is Form.EXACT and market.max_gain is not None:
            rows, ranges = face.add_rows(np.zeros(len(side))), self._problem.range[t, side]
            face.put(t, rows, [columns, ranges], [[1.0], [-market.max_gain]])

    def _add(self, new: Patterns) -> None:
        face, t = self._face, self._t
        self._patterns += new
        face.cost[new.columns] = self._cost(new)
        face.put(t, self._side_rows[new.side], new.columns, new.summed(new.gain))
        rows = self._reserve_rows[new.direction, new.unit]
        users, use = new.columns[new.pattern], abs(new.gain)
        if self._market.policy.lifted and self.form is Form.EXACT:
            # All entries come at once, and the two sides of a source share the larger move.
            count = len(self._market.sources.ids)
            shared, which = np.unique(rows * count + new.side % count, return_inverse=True)
            larger_mw = np.zeros(len(shared))
            np.maximum.at(larger_mw, which, face.value[new.columns])
            rows, users, use = shared // count, face.add_columns(t, larger_mw), np.ones(len(shared))
            face.put(
                t, face.add_rows(np.zeros(len(which))), [new.columns, users[which]], [[1.0], [-1.0]]
            )
        face.put(t, rows, users, use)
        self.lines.put(new)

    def _answers(self) -> Bools:
        """As `_waiting`: whether an entry moves the way that its side needs."""
        return np.equal.outer([UP, DOWN], self._answer)[:, None]

    def _writable(self) -> Bools:
        """A move against the answer can only help where its effect on a line cancels another."""
        return self._waiting if self.form is Form.EXACT else self._waiting & self._answers()

    def _cost(self, patterns: Patterns) -> Floats:
        if self._merit is None:
            return np.zeros(len(patterns.columns))
        is_against = patterns.direction != self._answer[patterns.side[patterns.pattern]]
        price = self._merit.price[patterns.direction, patterns.unit]
        return patterns.summed(
            abs(patterns.gain) * (price + self._merit.counter_price * is_against)
        )

    def _reduced_costs(self, duals: Floats) -> tuple[Ints, Floats]:
        """The units with an entry waiting, and the reduced costs of their entries."""
        units = np.flatnonzero(self._waiting.any(axis=(0, 2)))
        by_unit = -duals[self._reserve_rows[:, units]]
        by_side = -np.multiply.outer(MOVE_SIGN, duals[self._side_rows])
        if self._merit is not None:
            by_unit += self._merit.price[:, units]
            by_side += self._merit.counter_price * ~self._answers()[:, 0]
        reduced = by_unit[:, :, None] + by_side[:, None]
        if len(self.lines.limits):
            reduced += self.lines.charges(duals, units)
        return units, reduced
