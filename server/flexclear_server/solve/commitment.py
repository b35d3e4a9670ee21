"""Chooses which units run, by a MIP that gains line limits as they are violated."""

from dataclasses import dataclass, replace

from flexclear_server.market.market import Market
from flexclear_server.model import commitment as model
from flexclear_server.model.policy import surrogate_policy
from flexclear_server.solve.budget import Budget
from flexclear_server.solve.compiled import ABSENT
from flexclear_server.solve.full import WrittenOut
from flexclear_server.solve.highs import solve_lp, solve_mip
from flexclear_server.solve.problem import pick

# Proving a commitment closer than this takes long and saves next to nothing.
_TIGHTEST_GAP = 1e-4


@dataclass(frozen=True)
class Commitment:
    # With the chosen units online.
    market: Market
    # All three in $ over the horizon.
    startup_cost: float
    objective: float
    bound: float
    covers_policy: bool


def commit(
    market: Market, budget: Budget, relative_gap: float, memory_bytes: int, *, policy: bool = False
) -> Commitment:
    """Without the `policy`, reserves need only be enough, wherever they are in an island."""
    budget.announce("committing units", market.hours)
    with budget.timing("model"):
        m = model.commitment(market)
        if policy:
            surrogate_policy(m, market)
        elif hasattr(m, "width"):
            model.reserve_adequacy(m, market)
        written = WrittenOut(market, m, budget, memory_bytes)
    # The relaxation finds most of the binding lines, at a small share of the cost.
    written.solve_within_limits(lambda program: solve_lp(replace(program, integer=None), budget))
    gap = max(relative_gap, _TIGHTEST_GAP)
    answer = written.solve_within_limits(lambda program: solve_mip(program, budget, gap))
    units = market.units
    columns = written.problem.compiled.columns("on", *units.online.shape)
    online = (pick(answer.values, columns) > 0.5) | ((columns == ABSENT) & units.online)
    units = replace(units, online=online)
    starts = (units.online & ~units.was_online).sum(axis=0)
    return Commitment(
        market=replace(market, units=units),
        startup_cost=float(
            sum(starts[g] * rule.startup_cost for g, rule in units.switching.items())
        ),
        objective=answer.objective * market.hours,
        bound=answer.bound * market.hours,
        covers_policy=policy,
    )
