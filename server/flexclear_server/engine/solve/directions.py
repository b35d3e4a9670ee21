"""A quick choice of the way in which each unit and DC link runs in each period.

Left free, a lossy store or link could waste power by running both ways, and a unit that draws power
could pass for one whose output is disposed of. Held to one direction, the model is convex and every
solution is physically possible.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from flexclear.v1.violation_pb2 import Violation
from flexclear_server.arrays import Bools, Floats
from flexclear_server.engine.backends.program import InfeasibleError
from flexclear_server.engine.budget import Budget, OutOfTimeError
from flexclear_server.engine.solve.candidate import Candidate, Solve
from flexclear_server.market.awards import Awards
from flexclear_server.market.market import Market
from flexclear_server.market.security.schedule import disposal_limits
from flexclear_server.market.security.storage import energy_limits
from flexclear_server.market.security.units import unit_extremes
from flexclear_server.market.units import DOWN

_MOST_REVISIONS = 5
# A revision that saves a smaller share of the objective is the last.
_WORTH_REVISING = 1e-5
_IDLE_MW = 1e-6
# A smaller difference of prices, in $/MWh, is rounding.
_SAME_PRICE = 1e-6


class NoDirectionsError(InfeasibleError):
    """None of the directions that were tried is feasible, though others may be."""


@dataclass(frozen=True, eq=False)
class Directions:
    """As in `Storage`, `Links` and `Units`; false wherever it makes no difference."""

    discharging: Bools
    forward: Bools
    generating: Bools

    @classmethod
    def of(cls, market: Market, awards: Awards) -> "Directions":
        """Those that the awards take. What is idle keeps the direction that the market holds."""
        storage, links, output_mw = market.storage, market.links, awards.dispatch.output_mw
        lowest_mw = output_mw - unit_extremes(market, awards, exact=False).called_mw[:, DOWN]
        net_mw = np.array([lowest_mw, output_mw])[:, :, storage.units]
        return cls(
            _is_positive(net_mw, storage.discharging) & storage.has_direction,
            _is_positive(links.net_mw(awards.dispatch.link_mw), links.forward) & links.can_burn,
            _is_positive(lowest_mw, market.units.generating) & market.may_generate_or_draw,
        )

    def held_in(self, market: Market) -> Market:
        return replace(
            market,
            storage=replace(market.storage, discharging=self.discharging),
            links=replace(market.links, forward=self.forward),
            units=replace(market.units, generating=self.generating),
        )

    def key(self) -> bytes:
        return self.discharging.tobytes() + self.forward.tobytes() + self.generating.tobytes()


def has_directions(market: Market) -> bool:
    return _has_losses(market) or bool(market.may_generate_or_draw.any())


def is_possible(market: Market, awards: Awards) -> bool:
    """Whether the awards do without wasting power that no store, link or bus can waste."""
    if not has_directions(market):
        return True
    extremes = unit_extremes(market, awards, exact=False)
    burnt_mw = market.links.circulating_mw(awards.dispatch.link_mw) * market.links.can_burn
    families = (
        *energy_limits(market, extremes.levels),
        disposal_limits(market, awards, extremes.called_mw[:, DOWN]),
    )
    passed = (each for limits in families for each in limits.violations())
    return not (burnt_mw > _IDLE_MW).any() and next(passed, None) is None


def solve_directed(
    market: Market, solve: Solve, budget: Budget, feasible: Awards | None = None
) -> Candidate:
    """The directions of the `feasible` awards are the last resort."""
    if not has_directions(market):
        return solve(market)
    if _has_losses(market):
        return _from_relaxation(market, solve, budget, feasible)
    # Few markets have a use for disposing of what such units generate, so try without it first.
    try:
        plain = solve(_all_charging(market).held_in(market))
    except InfeasibleError:
        return _from_relaxation(market, solve, budget, feasible)
    if not _would_dispose(plain):
        return plain
    with suppress(OutOfTimeError, InfeasibleError), budget.provisional():
        other = _from_relaxation(market, solve, budget, plain.solution.awards)
        return other if other.cost < plain.cost else replace(plain, bound=other.bound)
    return replace(plain, bound=-np.inf)


def _would_dispose(found: Candidate) -> bool:
    """Whether disposal would pay at the bus of a unit that may generate or draw."""
    market, solution = found.market, found.solution
    lmp = np.array([each.lmp(market) for each in solution.bound_prices or solution.prices])
    lowest = lmp[:, market.units.bus][market.may_generate_or_draw].min()
    return bool(lowest + market.penalties[Violation.KIND_OVER_GENERATION] < -_SAME_PRICE)


def _from_relaxation(
    market: Market, solve: Solve, budget: Budget, feasible: Awards | None
) -> Candidate:
    """Solve the relaxation. If it wastes power, hold everything to the directions that it took."""
    guesses, bound = [], -np.inf
    with suppress(OutOfTimeError), budget.choosing(), budget.provisional():
        relaxed = solve(market)
        if is_possible(market, relaxed.solution.awards):
            return relaxed
        taken, bound = Directions.of(market, relaxed.solution.awards), relaxed.bound
        output_mw = relaxed.solution.awards.dispatch.output_mw[:, market.storage.units]
        on_schedule = (output_mw > _IDLE_MW) & market.storage.has_direction
        charging = taken.discharging & [[[False]], [[True]]]
        guesses = [taken, *(replace(taken, discharging=each) for each in (on_schedule, charging))]
    if feasible is not None:
        guesses.append(Directions.of(market, feasible))
    for guess in {each.key(): each for each in guesses or [_all_charging(market)]}.values():
        with suppress(InfeasibleError):
            return replace(solve_from(market, solve, guess, budget), bound=bound)
    raise NoDirectionsError


def solve_from(market: Market, solve: Solve, directions: Directions, budget: Budget) -> Candidate:
    """Solve with these directions, then with those of the solution. Each can only be better."""
    best = solve(directions.held_in(market))
    for _ in range(_MOST_REVISIONS):
        revised = Directions.of(best.market, best.solution.awards)
        if not best.solution.converged or revised.key() == directions.key():
            break
        try:
            with budget.provisional():
                better = solve((directions := revised).held_in(market))
        except (OutOfTimeError, InfeasibleError):
            break
        saved = best.cost - better.cost
        if better.solution.converged or saved > 0:
            best = better
        if saved < _WORTH_REVISING * abs(best.cost):
            break
    return best


def _has_losses(market: Market) -> bool:
    return bool(market.storage.has_direction.any() or market.links.can_burn.any())


def _is_positive(mw: Floats, if_idle: Bools | None) -> Bools:
    return np.where(abs(mw) > _IDLE_MW, mw > 0, False if if_idle is None else if_idle)


def _all_charging(market: Market) -> Directions:
    discharging = np.zeros((2, *market.storage.min_mwh.shape), bool)
    return Directions(discharging, market.links.can_burn, np.zeros_like(market.units.online))
