"""One period's ADMM iteration.

A point is z = x − Θ·d, for a variable x with reduced cost d and step size Θ. Projecting z on the
bounds gives back x, and what is cut off is the dual part.
"""

from dataclasses import dataclass

import numpy as np

from flexclear_server.arrays import Floats, Ints
from flexclear_server.engine.backends.compiler import ABSENT
from flexclear_server.engine.solve.colgen import tuning
from flexclear_server.engine.solve.colgen.admm.projection import Projection
from flexclear_server.engine.solve.colgen.admm.structure import Structure
from flexclear_server.engine.solve.colgen.bounds import Estimate
from flexclear_server.engine.solve.colgen.master import places_of
from flexclear_server.engine.solve.colgen.policies.formulation import PeriodView
from flexclear_server.market.units import DOWN, UP

# $/MWh. An iterate leaves a trace of a price on limits that do not bind.
_FAINT_PRICE = 1e-5


@dataclass(frozen=True)
class SplittingState:
    """Where an iteration stands, from which that of a like period can start."""

    keys: Ints
    point: Floats
    steps: Floats
    resource_keys: Ints
    entries: Floats
    resource_steps: Floats
    # The factor on the structure's own steps around which these may adapt.
    scale: float


def balanced(steps: Floats, primal: Floats, dual: Floats, rate: float) -> Floats:
    """Steps at which the primal and the dual part would move more alike, given their squares."""
    ratio = np.clip((primal + 1e-20) / (dual + 1e-20), 1e-2, 1e2)
    return steps * ratio ** (rate / 2)


def _fitted_range_prices(
    view: PeriodView, range_price: Floats, effect_price: Floats, reserve_price: Floats
) -> list[Floats]:
    """Two guesses at φ under which the entries of Ĝ make little profit at the reserves' prices.

    A cut raises each reserve's price to what it could earn from *any* side, so a single side with
    a poor φ spoils it. The reserves' prices are averages over all sides, and settle much sooner.
    """
    sign, worth = view.market.sources.side_sign, view.rise_worth(range_price, effect_price)
    if view.market.grid.network.island_count > 1:
        worth[~view.market.same_island()] = np.nan
    # The most and the least that may be added to a side's worth.
    most = np.fmin.reduce(reserve_price[UP, :, None] - worth, initial=np.inf)
    least = np.fmax.reduce(-reserve_price[DOWN, :, None] - worth, initial=-np.inf)
    # Where these cross, some reserve must get dearer: both directions by half, or only the
    # one that answers the side.
    crossing = np.maximum(least - most, 0)
    least, most = least - crossing / 2, most + crossing / 2
    shared = range_price - sign * np.minimum(np.maximum(least, 0), most)
    return [shared, shared + crossing / 2]


class PeriodSplitting:
    def __init__(self, structure: Structure, start: SplittingState | None) -> None:
        """Whatever `start` does not have begins at the relaxation's solution."""
        self.structure, program = structure, structure.program
        self._lower = np.r_[program.lower, program.row_lower]
        self._upper = np.r_[program.upper, program.row_upper]
        self._scale = start.scale if start else tuning.FIRST_STEP
        self.steps = self._scale * structure.steps
        self._resource_steps = self._scale * structure.resource_steps
        values, duals = structure.values, structure.duals
        assert program.quadratic is not None
        reduced_cost = program.cost + 2 * program.quadratic * values - program.matrix.T @ duals
        self._point = np.clip(np.r_[values, program.matrix @ values], self._lower, self._upper)
        self._point -= self.steps * np.r_[reduced_cost, duals]
        self._entries = np.zeros((len(structure.size), len(self._resource_steps)), np.float32)
        if start is not None:
            self._take(start)
        self._projection = Projection(structure, self.steps, self._resource_steps)
        self._anchor, self._anchor_entries = self._point.copy(), self._entries.copy()
        self._bounded = self._anchor_bounded = np.clip(self._point, self._lower, self._upper)
        self._duals, self._multipliers = np.zeros(0), np.zeros(0)

    def state(self) -> SplittingState:
        keys, resource_keys = self.structure.keys, self.structure.resource_keys
        return SplittingState(
            keys,
            self._point,
            self.steps,
            resource_keys,
            self._entries,
            self._resource_steps,
            self._scale,
        )

    def project(self, pull: Floats, stiffness: Floats) -> Floats:
        """Project on the bounds, jointly with the coupling rows' copies of the period's columns.

        `stiffness` is Σ 1/Θ over a column's copies, and `pull` Σ z/Θ. Returns the columns.
        """
        own, mean = slice(len(pull)), self._point.copy()
        mean[own] = (mean[own] + self.steps[own] * pull) / (1 + self.steps[own] * stiffness)
        self._bounded = np.clip(mean, self._lower, self._upper, out=mean)
        columns: Floats = self._bounded[own]
        return columns

    def step(self, share: float | None) -> None:
        """Reflect twice, and go `share` of the way from the anchor to there.

        With no share, go halfway from the present point instead, which ends a run of steps.
        """
        entries = self._entries
        before = entries.copy() if share is None else entries
        np.abs(entries, out=entries)
        reflected, self._duals, self._multipliers = self._projection.reflect(
            2 * self._bounded - self._point, entries
        )
        if share is None:
            self._point = (self._point + reflected) / 2
            entries += before
            entries /= 2
        else:
            self._point = self._anchor + share * (reflected - self._anchor)
            entries -= self._anchor_entries
            entries *= np.float32(share)
            entries += self._anchor_entries

    def restart(self, rate: float) -> None:
        """Make the present point the anchor, and adapt the steps to how the last run moved."""
        if rate:
            self._adapt(rate)
        self._anchor, self._anchor_bounded = self._point.copy(), self._bounded
        self._anchor_entries[:] = self._entries

    def loosen(self) -> None:
        """Undo most of the steps' adaptation, which would hold each variable where it last was."""
        steps = np.r_[self.steps, self._resource_steps]
        self._set_steps(steps * (self._usual_steps() / steps) ** tuning.LOOSENING)
        self.restart(0)

    def estimate(self) -> Estimate:
        structure, height = self.structure, self.structure.sides_a_group
        multipliers = self._multipliers
        range_price = np.einsum("nr,anr->an", multipliers, structure.by_range).ravel()
        by_side = multipliers.reshape(len(multipliers), height, -1)[:, :, structure.island_count :]
        effect = np.maximum(by_side.transpose(2, 1, 0), 0)
        # No group may pay more for its effect on a limit than the limit's own price.
        line = self._duals[structure.limit_rows][:, None, None]
        line = np.where(line > _FAINT_PRICE, line, 0)
        effect *= np.minimum(1, line / np.maximum(effect.sum(axis=1, keepdims=True), 1e-12))
        effect = effect.reshape(len(line), len(range_price))
        reserve_price = np.full(structure.can_answer.shape, np.inf)
        reserve_price[structure.can_answer] = np.maximum(self._duals[structure.reserve_rows], 0)
        fitted = _fitted_range_prices(structure.view, range_price, effect, reserve_price)
        return Estimate(structure.surrogate_mw(np.maximum(self._entries, 0)), fitted, effect)

    def _take(self, start: SplittingState) -> None:
        places = places_of(self.structure.keys, start.keys)
        known = places != ABSENT
        self._point[known], self.steps[known] = (
            start.point[places[known]],
            start.steps[places[known]],
        )
        places = places_of(self.structure.resource_keys, start.resource_keys)
        known = places != ABSENT
        self._entries[:, known] = start.entries[:, places[known]]
        self._resource_steps[known] = start.resource_steps[places[known]]

    def _adapt(self, rate: float) -> None:
        size = self.structure.size.astype(np.float32)
        dual, moves = self._point - self._bounded, np.maximum(self._entries, 0)
        primal_moved = (self._bounded - self._anchor_bounded) ** 2
        dual_moved = (dual - self._anchor + self._anchor_bounded) ** 2
        change = moves - np.maximum(self._anchor_entries, 0)
        moves_moved = size @ change**2
        prices_moved = size @ (self._entries - self._anchor_entries - change) ** 2

        steps = np.r_[self.steps, self._resource_steps]
        primal, dual_part = np.r_[primal_moved, moves_moved], np.r_[dual_moved, prices_moved]
        overall = balanced(np.ones(1), primal @ (1 / steps), dual_part @ (1 / steps), rate).item()
        self._scale *= overall
        usual, adapted = self._usual_steps(), balanced(overall * steps, primal, dual_part, rate)
        self._set_steps(np.clip(adapted, usual / tuning.STEP_SPREAD, usual * tuning.STEP_SPREAD))

    def _usual_steps(self) -> Floats:
        steps: Floats = np.concatenate([self.structure.steps, self.structure.resource_steps])
        return float(self._scale) * steps

    def _set_steps(self, steps: Floats) -> None:
        """Change Θ, and the point with it, so that it still stands for the same x and d."""
        growth = steps / np.r_[self.steps, self._resource_steps]
        growth, resource_growth = np.split(growth, [len(self.steps)])
        moves = np.maximum(self._entries, 0)
        self._point = self._bounded + (self._point - self._bounded) * growth
        self._entries = moves + (self._entries - moves) * resource_growth.astype(np.float32)
        self.steps, self._resource_steps = np.split(steps, [len(self.steps)])
        self._projection = Projection(self.structure, self.steps, self._resource_steps)
