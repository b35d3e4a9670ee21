"""Mehrotra's predictor-corrector method with Gondzio's correctors, on a weighted central path."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Floats, Ints
from flexclear_server.engine.backends.program import Program
from flexclear_server.engine.solve.colgen import tuning
from flexclear_server.engine.solve.colgen.ipm.normal import NormalEquations
from flexclear_server.engine.solve.colgen.ipm.operator import EntryGrid, Operator


@dataclass(frozen=True)
class Point:
    """An iterate, or a step. `slacks` are the distances to the finite bounds."""

    values: Floats
    duals: Floats
    slacks: Floats
    multipliers: Floats

    @property
    def gap(self) -> float:
        return float(self.slacks @ self.multipliers)


class Path:
    def __init__(self, program: Program, grid: EntryGrid, linking_rows: Ints) -> None:
        # Each inequality gets a column for its activity, so that all rows are equations.
        self._program = program
        self._ranged = ranged = np.flatnonzero(program.row_lower < program.row_upper)
        activity = -sp.eye_array(len(program.row_lower), format="csc")[:, ranged]
        matrix = sp.csc_array(sp.hstack([program.matrix, activity]))
        lower = np.r_[program.lower, program.row_lower[ranged]]
        upper = np.r_[program.upper, program.row_upper[ranged]]
        curved = 0 * program.cost if program.quadratic is None else program.quadratic
        cost, quadratic = (np.pad(each, (0, len(ranged))) for each in (program.cost, curved))

        self._free = free = np.flatnonzero(upper > lower)
        self._fixed = fixed = np.where(upper > lower, 0, lower)
        self._rhs = np.where(program.row_lower < program.row_upper, 0, program.row_upper)
        self._rhs -= matrix @ fixed
        self._operator = Operator(sp.csr_array(matrix[:, free]), grid)
        self._normal = NormalEquations(self._operator, linking_rows)
        entries = np.zeros(grid.allowed.sum())
        self._cost, self._quadratic = np.r_[cost[free], entries], np.r_[quadratic[free], entries]
        self._lower, self._upper = np.r_[lower[free], entries], np.r_[upper[free], entries + np.inf]
        self._own = len(free)
        # Bounds are listed as lower ones, upper ones mirrored, then the entries' zeros.
        below, above = np.isfinite(lower[free]), np.isfinite(upper[free])
        self._bounded = np.r_[np.flatnonzero(below), np.flatnonzero(above)]
        self._side = np.repeat([1.0, -1.0], [below.sum(), above.sum()])
        self._bounds = np.r_[lower[free][below], -upper[free][above], entries]
        in_effect_rows = abs(self._operator.matrix[grid.source_rows[:, :, 1:].ravel()]).sum(axis=0)
        self._own_weight = np.where(in_effect_rows > 0, tuning.EFFECT_WEIGHT, 1.0)
        self._weight = np.r_[self._own_weight[self._bounded], entries + tuning.ENTRY_WEIGHT]

    def start(
        self, values: Floats, moves: Floats, even: Floats, duals: Floats, gap: float
    ) -> Point:
        """A central point with this gap near a solution. No entry is raised beyond `even`."""
        own, allowed = slice(self._own), self._operator.grid.allowed
        padded = np.pad(values, (0, len(self._ranged)))
        start = np.r_[padded[self._free], moves[allowed]]
        padded[len(values) :] = (self._operator.times(start) - self._rhs)[self._ranged]
        start[own] = padded[self._free]
        product = gap / self._weight.sum()
        # Start each variable at μ / |reduced cost| from its bound, so that every complementarity
        # product begins near μ. The floor on the reduced cost keeps that distance finite.
        wanted = product * np.r_[self._own_weight, np.full(allowed.sum(), tuning.ENTRY_WEIGHT)]
        price = np.maximum(
            abs(self._reduced_costs(start, duals)), np.sqrt(tuning.START_STIFFNESS * wanted)
        )
        most = np.r_[
            tuning.INSIDE_SHARE * (self._upper - self._lower)[own],
            np.broadcast_to(even, allowed.shape)[allowed],
        ]
        inside = np.minimum(wanted / price, most)
        start = np.clip(start, self._lower + inside, self._upper - inside)
        slacks = self._gather(start) - self._bounds
        priced = np.maximum(self._gather(self._reduced_costs(start, duals)), 0)
        return Point(start, duals, slacks, priced + product * self._weight / slacks)

    def solution(self, point: Point) -> tuple[Floats, Floats]:
        """The values of the program's own columns, and the entries on their grid."""
        values = self._fixed.copy()
        values[self._free] = point.values[: self._own]
        return values[: len(self._program.cost)], self._operator.entries(point.values)

    def step(self, point: Point) -> Point:
        """Raises `LinAlgError` when rounding has made the normal equations useless."""
        slacks, multipliers = point.slacks, point.multipliers
        row_residual = self._rhs - self._operator.times(point.values)
        dual_residual = self._reduced_costs(point.values, point.duals) - self._scatter(multipliers)
        ratio = multipliers / slacks
        weights = 1 / (2 * self._quadratic + self._scatter(ratio, signed=False) + 1e-9)
        self._factor(weights)

        def direction(aim: Floats) -> Point:
            """The Newton step that changes each slack·multiplier by `aim`."""
            pull = aim / slacks
            push = weights * (self._scatter(pull) - dual_residual)
            duals = self._normal.solve(row_residual - self._operator.times(push))
            values = push + weights * self._operator.transposed_times(duals)
            moved = self._gather(values)
            return Point(values, duals, moved, pull - ratio * moved)

        def lengths(step: Point) -> tuple[float, float]:
            return _longest(slacks, step.slacks), _longest(multipliers, step.multipliers)

        def products(step: Point, primal: float, dual: float) -> Floats:
            after: Floats = (slacks + primal * step.slacks) * (
                multipliers + dual * step.multipliers
            )
            return after

        now = slacks * multipliers
        step = direction(-now)
        centring = min(1, products(step, *lengths(step)).sum() / point.gap) ** 3
        target = self._weight * (centring * point.gap / self._weight.sum())
        aim = target - now - step.slacks * step.multipliers
        primal, dual = lengths(step := direction(aim))
        for _ in range(tuning.CORRECTORS):
            if min(primal, dual) > tuning.TO_BOUNDARY:
                break
            trial = products(step, min(1, 1.5 * primal + 0.1), min(1, 1.5 * dual + 0.1))
            nudge = np.maximum(np.clip(trial, target / 10, 10 * target) - trial, -10 * target)
            longer = lengths(corrected := direction(aim + nudge))
            if sum(longer) < 1.01 * (primal + dual):
                break
            aim, step, (primal, dual) = aim + nudge, corrected, longer
        if self._quadratic.any():
            primal = dual = min(primal, dual)
        primal, dual = tuning.TO_BOUNDARY * primal, tuning.TO_BOUNDARY * dual
        return Point(
            point.values + primal * step.values,
            point.duals + dual * step.duals,
            slacks + primal * step.slacks,
            multipliers + dual * step.multipliers,
        )

    def _factor(self, weights: Floats) -> None:
        for ridge in (1e-14, 1e-12):
            with suppress(np.linalg.LinAlgError):
                return self._normal.factor(weights, ridge)
        return self._normal.factor(weights, 1e-9)

    def _reduced_costs(self, values: Floats, duals: Floats) -> Floats:
        reduced: Floats = self._cost + 2 * self._quadratic * values
        reduced -= self._operator.transposed_times(duals)
        return reduced

    def _gather(self, values: Floats) -> Floats:
        return np.concatenate([self._side * values[self._bounded], values[self._own :]])

    def _scatter(self, by_bound: Floats, *, signed: bool = True) -> Floats:
        own, entries = np.split(by_bound, [len(self._bounded)])
        own = own * self._side if signed else own
        return np.concatenate([np.bincount(self._bounded, own, self._own), entries])


def _longest(positive: Floats, step: Floats) -> float:
    return 1 / max(1.0, -float((step / positive).min()))
