"""A solution for one choice of units and directions, and how much another choice could save."""

from collections.abc import Callable
from dataclasses import dataclass

from flexclear_server.engine.solve.problem import Problem
from flexclear_server.engine.solve.solution import Solution
from flexclear_server.market.market import Market


@dataclass(frozen=True)
class Commitment:
    """What the MIP that chose the units has to say."""

    # All three in $ over the horizon.
    startup_cost: float
    objective: float
    bound: float
    covers_policy: bool


@dataclass(frozen=True)
class Candidate:
    problem: Problem
    solution: Solution
    # In the model's unit: no choice has a lower `cost`.
    bound: float
    commitment: Commitment | None = None

    @property
    def market(self) -> Market:
        """With the choice held."""
        return self.problem.market

    @property
    def cost(self) -> float:
        startup_cost = self.commitment.startup_cost if self.commitment else 0
        return self.solution.objective + startup_cost / self.market.hours

    @property
    def gap(self) -> float:
        return relative_gap(self.cost, self.bound)


Solve = Callable[[Market], Candidate]


def relative_gap(objective: float, bound: float) -> float:
    return max(0.0, objective - bound) / max(1.0, abs(objective))
