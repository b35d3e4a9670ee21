"""From a solution's awards and prices to the face of the market's own columns and rows."""

from dataclasses import replace

import numpy as np

from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.engine.backends.compiler import ABSENT
from flexclear_server.engine.backends.highs import solve_lp
from flexclear_server.engine.backends.program import InfeasibleError
from flexclear_server.engine.budget import Budget
from flexclear_server.engine.solve.problem import Problem
from flexclear_server.engine.solve.solution import PeriodPrices, Solution
from flexclear_server.engine.solve.ties.face import PRICE_TOLERANCE, Face
from flexclear_server.market.awards import Awards

# By how much the awards may pass a row of the market, as the solve has rounded them.
_ROUNDING_MW = 3e-6
# The relative gaps that rounding leaves in a solve that ran to the optimum.
_EXACT_LP_GAP, _EXACT_QP_GAP = 1e-10, 1e-8


def optimal_face(problem: Problem, solution: Solution, charges: Floats, budget: Budget) -> Face:
    program, periods = problem.compiled.program, problem.market.periods
    values = _values(problem, solution.awards, budget)
    face = Face(program, values, _column_periods(problem), periods)
    if program.quadratic is not None:
        # A strictly convex cost has the same award in every optimum.
        face.hold_columns(np.flatnonzero(program.quadratic))
    face.cost = program.cost + charges
    duals = np.zeros(len(program.row_lower) + 1)
    for t, prices in enumerate(solution.prices):
        duals[problem.balance[t]], duals[problem.requirement[t]] = prices.energy, prices.requirement
    duals = duals[:-1]
    face.hold_priced(
        range(periods), duals + _other_duals(problem, face, duals, budget), PRICE_TOLERANCE
    )
    face.cost[:] = 0
    face.tighten()
    return face


def face_of_awards(problem: Problem, values: Floats) -> Face:
    """The results with the same awards and costs as these values, whatever the prices."""
    program = problem.compiled.program
    face = Face(
        program, values[: len(program.cost)], _column_periods(problem), problem.market.periods
    )
    face.hold_columns(np.flatnonzero(program.cost))
    if program.quadratic is not None:
        face.hold_columns(np.flatnonzero(program.quadratic))
    return face


def has_exact_prices(problem: Problem, solution: Solution, values: Floats) -> bool:
    """If not, they may differ between parties that are tied at the true optimum."""
    program = problem.compiled.program
    # Costs and benefits may cancel in the objective, while their rounding does not.
    size = max(1.0, abs(solution.objective), float(abs(program.cost) @ abs(values)))
    gap = _EXACT_LP_GAP if program.quadratic is None else _EXACT_QP_GAP
    return solution.objective - solution.bound <= gap * size


def award_columns(problem: Problem) -> list[Ints]:
    """All that is awarded, apart from the policy and its reserve."""
    return [*problem.injections, problem.product, problem.range, problem.member_range]


def _column_periods(problem: Problem) -> Ints:
    variables = problem.compiled.variables
    period = np.full(len(variables) + 1, ABSENT)
    for columns in (*award_columns(problem), problem.reserve):
        period[columns.T] = np.arange(len(columns))
    others = np.flatnonzero(period[:-1] == ABSENT)
    # Pyomo looks an index up slowly, so it is asked only about the rest.
    period[others] = [variables[column].index()[0] for column in others.tolist()]
    return period[:-1]


def _values(problem: Problem, awards: Awards, budget: Budget) -> Floats:
    """The awards, and the cheapest blocks, stored energy and relaxations that go with them."""
    program = problem.compiled.program
    values = np.append(np.where(program.lower == program.upper, program.lower, np.nan), 0)
    awarded_mw = (*awards.dispatch, awards.product_mw, awards.range_mw, awards.member_range_mw)
    for columns, mw in zip(award_columns(problem), awarded_mw, strict=True):
        values[columns] = mw
    values[problem.reserve] = awards.reserve_mw(problem.market)
    values = values[:-1]
    is_open: Bools = np.isnan(values)
    if is_open.any():
        values[is_open] = 0
        matrix = program.matrix[:, is_open].tocsr()
        rows = np.diff(matrix.indptr) > 0
        activity = (program.matrix @ values)[rows]
        rest = replace(
            program,
            cost=program.cost[is_open],
            lower=program.lower[is_open],
            upper=program.upper[is_open],
            matrix=matrix[rows].tocsc(),
            row_lower=program.row_lower[rows] - activity,
            row_upper=program.row_upper[rows] - activity,
            quadratic=None,
        )
        try:
            values[is_open] = solve_lp(rest, budget).values
        except InfeasibleError:
            lower, upper = rest.row_lower - _ROUNDING_MW, rest.row_upper + _ROUNDING_MW
            values[is_open] = solve_lp(
                replace(rest, row_lower=lower, row_upper=upper), budget
            ).values
    return values


def policy_charges(problem: Problem, prices: list[PeriodPrices]) -> Floats:
    """What each of the market's columns pays for its part in the policy's and the lines' rows."""
    charges = np.zeros(len(problem.compiled.program.cost) + 1)
    for t, each in enumerate(prices):
        charges[problem.reserve[t]], charges[problem.range[t]] = -each.reserve, each.range
        if len(priced := np.flatnonzero(each.line)):
            columns, coefficients = problem.limit_terms(t, each.limits[priced])
            charges[columns] += each.line[priced] @ coefficients
    return charges[:-1]


def _other_duals(problem: Problem, face: Face, known: Floats, budget: Budget) -> Floats:
    """The duals of capacities, ramps and the like, which a solution does not report.

    They follow from an LP in which each party does the best for itself at the reported prices.
    """
    subproblem = face.subproblem(range(problem.market.periods))
    program = subproblem.program
    if not len(subproblem.rows):
        return np.zeros(len(known))
    is_known = np.isin(subproblem.rows, np.r_[problem.balance.ravel(), problem.requirement.ravel()])
    apart = replace(
        program,
        cost=program.cost - program.matrix.T @ known[subproblem.rows],
        row_lower=np.where(is_known, -np.inf, program.row_lower),
        row_upper=np.where(is_known, np.inf, program.row_upper),
    )
    return face.step(subproblem, solve_lp(apart, budget)).duals
