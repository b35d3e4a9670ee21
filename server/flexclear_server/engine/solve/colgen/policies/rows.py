"""The rows in which entries of Ĝ stand, without the entries."""

from dataclasses import dataclass

import numpy as np

from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.engine.backends.program import AT_LOWER, AT_UPPER, BASIC
from flexclear_server.engine.solve.colgen.master import Block, MasterLP
from flexclear_server.engine.solve.colgen.policies.formulation import MasterIndices, PeriodView


@dataclass(frozen=True)
class RowPlaces:
    # By UP and DOWN, and unit; by side; by limit and side.
    reserve: Ints
    balance: Ints
    effect: Ints


class PolicyRows:
    """For moves x ≥ 0 of units g, with sign σ, that answer side k:

    reserve  Σ_k x ≤ r[g]                              dual −ρ
    balance  −s[k]·Σ_g σ·x + uncovered = u[k]          dual φ
    effect   Σ_g σ·(Γ[l,g] − τ[l,k])·x ≤ π[l,k]        dual −λ

    Each limit's own row holds Σ_k π[l,k]. The balance has removed u from the paper's (11a).
    """

    def __init__(self, view: PeriodView) -> None:
        (units, self._sides), limits = view.shape, len(view.line_price)
        self._pi_of_side = view.market.policy.pi_of_side(self._sides)
        self._pi_count = int(self._pi_of_side.max()) + 1
        self.reserve, self.balance = Block(BASIC, 2 * units), Block(BASIC, self._sides)
        self.effect = Block(BASIC, limits * self._sides)
        self.uncovered = Block(AT_LOWER, self._sides)
        self._pi = Block(AT_LOWER, limits * self._pi_count)

    @property
    def reserve_price(self) -> Floats:
        return -self.reserve.dual.reshape(2, -1)

    @property
    def effect_price(self) -> Floats:
        return -self.effect.dual.reshape(-1, self._sides)

    def write(self, lp: MasterLP, indices: MasterIndices, view: PeriodView) -> RowPlaces:
        reserve = lp.rows(self.reserve).reshape(2, -1)
        lp.put(reserve, indices.columns[view.period.reserve], -1)
        balance = lp.rows(self.balance, lower=0)
        lp.put(balance, indices.columns[view.period.range], -1)
        lp.put(balance, lp.columns(self.uncovered, indices.slack_price), 1)
        pi = lp.columns(self._pi).reshape(-1, self._pi_count)
        effect = lp.rows(self.effect).reshape(-1, self._sides)
        lp.put(effect, pi[:, self._pi_of_side], -1)
        lp.put(indices.limits[:, None], pi, 1)
        return RowPlaces(reserve, balance, effect)

    def append_limits(self, count: int) -> None:
        self._pi.append(count * self._pi_count)
        self.effect.append(count * self._sides)

    def start_from(self, effect_mw: Floats) -> None:
        """Set the π of the last limits to these effects, and put the positive ones in the basis."""
        first = len(self._pi) // self._pi_count - len(effect_mw)
        by_pi_mw = effect_mw.reshape(len(effect_mw), self._sides // self._pi_count, self._pi_count)
        limit, pi = np.nonzero(by_pi_mw.max(axis=1) > 1e-9)
        side = by_pi_mw.argmax(axis=1)[limit, pi] * self._pi_count + pi
        place = (first + limit) * self._pi_count + pi
        self._pi.status[place], self._pi.value[place] = BASIC, effect_mw[limit, side]
        self.effect.status[(first + limit) * self._sides + side] = AT_UPPER

    def keep_limits(self, chosen: Bools) -> None:
        self._pi.keep(np.repeat(chosen, self._pi_count))
        self.effect.keep(np.repeat(chosen, self._sides))
