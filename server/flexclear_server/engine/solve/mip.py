"""The MIP that proposes which units run, and the directions of units and DC links.

It gains line limits as they are violated.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from flexclear_server.engine.backends.compiler import ABSENT
from flexclear_server.engine.backends.highs import solve_lp, solve_mip
from flexclear_server.engine.backends.program import Answer, Program
from flexclear_server.engine.budget import Budget
from flexclear_server.engine.model import Model, commitment
from flexclear_server.engine.model.links import one_way_links
from flexclear_server.engine.solve.candidate import Commitment
from flexclear_server.engine.solve.directions import Directions
from flexclear_server.engine.solve.extensive import ExtensiveForm
from flexclear_server.engine.solve.problem import pick
from flexclear_server.engine.solve.tangents import Tangents
from flexclear_server.market.awards import Awards
from flexclear_server.market.market import Market

Build = Callable[[Model], None]


@dataclass(frozen=True)
class Proposal:
    # With the chosen units online, and no direction held.
    market: Market
    directions: Directions
    # In the model's unit: no choice costs less.
    bound: float
    commitment: Commitment | None

    def at_least(self, bound: float) -> "Proposal":
        """With a bound that is already proven, since a MIP that runs out of time may fall short."""
        bound = max(bound, self.bound)
        chosen = self.commitment and replace(self.commitment, bound=bound * self.market.hours)
        return replace(self, bound=bound, commitment=chosen)

    def key(self) -> bytes:
        return self.market.units.online.tobytes() + self.directions.key()


class Mip:
    """`build` states the market in a model. Without it, the MIP is the one of unit commitment.

    An `exact` MIP holds the whole policy and a binary variable for each direction. Any other
    leaves directions free, and needs only enough reserve, wherever it is in an island.
    """

    def __init__(
        self,
        market: Market,
        budget: Budget,
        memory_bytes: int,
        build: Build | None = None,
        *,
        exact: bool,
        has_costs: bool = True,
    ) -> None:
        self._market, self._budget = market, budget
        stated = replace(market, has_binaries=exact)
        with budget.timing("model"):
            if build is None:
                m = Model(commitment.with_switchable_units_loose(stated), budget.checkpoint)
                commitment.commitment(m, stated, has_costs=has_costs)
            else:
                build(m := Model(stated, budget.checkpoint))
            if exact:
                one_way_links(m)
            elif m.has_ranges:
                commitment.reserve_adequacy(m)
            self._model, self._has_policy = m, exact and m.has_ranges
            self._written = ExtensiveForm(m, budget, memory_bytes, has_policy=self._has_policy)
            self._compiled = self._written.problem.compiled
            if self._has_policy and m.on and market.policy.fixed_gain:
                commitment.participation_while_on(m, market, self._written.policy.move_mw)
                self._compiled.update()
        self._tangents = Tangents(self._compiled.program)
        # The relaxation finds most of the binding lines, at a small share of the cost.
        self._solve(lambda program: solve_lp(replace(program, integer=None), budget))

    def propose(self, relative_gap: float) -> Proposal:
        answer = self._solve(lambda program: solve_mip(program, self._budget, relative_gap))
        market, units = self._market, self._market.units
        directions = Directions.of(market, self._written.awards(answer))
        if not self._model.on:
            return Proposal(market, directions, answer.bound, None)
        columns = self._compiled.columns(self._model.on, *units.online.shape)
        online = (pick(answer.values, columns) > 0.5) | ((columns == ABSENT) & units.online)
        units = replace(units, online=online)
        costs = (
            units.starts[:, g].sum() * rule.startup_cost for g, rule in units.switching.items()
        )
        objective, bound = answer.objective * market.hours, answer.bound * market.hours
        chosen = Commitment(float(sum(costs)), objective, bound, self._has_policy)
        return Proposal(replace(market, units=units), directions, answer.bound, chosen)

    def learn_costs(self, market: Market, awards: Awards) -> bool:
        """Make quadratic costs exact at these awards, and say whether that changed the MIP."""
        values = np.zeros(len(self._compiled.variables))
        for variables, mw in zip(self._model.priced, awards.priced(market), strict=True):
            columns = self._compiled.columns(variables, *mw.shape)
            values[columns[columns != ABSENT]] = mw[columns != ABSENT]
        return self._tangents.add(values)

    def _solve(self, solve: Callable[[Program], Answer]) -> Answer:
        return self._written.solve_within_limits(lambda each: solve(self._tangents.linear(each)))
