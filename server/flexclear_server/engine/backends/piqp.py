"""QPs on PIQP, an interior-point solver. HiGHS's active-set method can loop on them."""

from dataclasses import replace

import numpy as np
import piqp
import scipy.sparse as sp

from flexclear_server.engine.backends.highs import solve_lp
from flexclear_server.engine.backends.program import Answer, Program, SolverError
from flexclear_server.engine.budget import SOLVER, Budget

_STALLED_RESIDUAL = 2e-6
# The objective's scale, and the most steps. Nearly dependent equalities have huge duals, which a
# smaller objective brings back within PIQP's reach.
_FLAT_ATTEMPTS = (1.0, 20), (1e-4, 30), (1.0, 60)
MOST_FLAT_STEPS = sum(steps for _, steps in _FLAT_ATTEMPTS)


def solve_qp(program: Program, budget: Budget) -> Answer:
    """PIQP cannot be interrupted, so the deadline is only seen between its runs."""
    budget.rounds += 1
    for tolerance, refine in ((1e-9, False), (1e-9, True), (1e-7, True)):
        budget.checkpoint()
        if answer := attempt_qp(program, budget, tolerance, refine=refine):
            return answer
        if not refine:
            # The simplex method raises if infeasibility is the cause.
            solve_lp(replace(program, cost=0 * program.cost, quadratic=None), budget)
    raise SolverError("PIQP did not converge")


def solve_flat_qp(program: Program, budget: Budget) -> Answer:
    """For a QP whose feasible set has no interior, such as the optima of an LP.

    Its duals are unbounded, so the duality gap magnifies rounding and may never close. The answer
    is taken once it is feasible and complementary.
    """
    steps = 0
    for scale, most_steps in _FLAT_ATTEMPTS:
        budget.checkpoint()
        scaled = replace(
            program,
            cost=scale * program.cost,
            quadratic=None if program.quadratic is None else scale * program.quadratic,
        )
        if answer := attempt_qp(scaled, budget, 1e-9, refine=bool(steps), most_steps=most_steps):
            objective = program.offset + (answer.objective - program.offset) / scale
            steps += answer.iterations
            return Answer(answer.values, answer.duals / scale, objective, objective, None, steps)
        steps += most_steps
    raise SolverError("PIQP did not converge")


def attempt_qp(
    program: Program,
    budget: Budget,
    tolerance: float,
    *,
    refine: bool = False,
    most_steps: int | None = None,
) -> Answer | None:
    quadratic = 0 * program.cost if program.quadratic is None else program.quadratic
    matrix, equal = program.matrix.tocsr(), program.row_lower == program.row_upper
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = 10 * tolerance
    settings.eps_rel = settings.eps_duality_gap_rel = tolerance / 10
    # By default, its test for infeasibility fires on large feasible models too.
    settings.eps_primal_inf = settings.eps_dual_inf = 1e-12
    settings.iterative_refinement_always_enabled = refine
    settings.max_iter = most_steps or settings.max_iter
    with budget.timing(SOLVER):
        solver.setup(
            sp.csc_matrix(sp.diags_array(2 * quadratic)),
            program.cost,
            sp.csc_matrix(matrix[equal]),
            program.row_upper[equal],
            sp.csc_matrix(matrix[~equal]),
            program.row_lower[~equal],
            program.row_upper[~equal],
            program.lower,
            program.upper,
        )
        is_solved = solver.solve() == piqp.PIQP_SOLVED
    result, info = solver.result, solver.result.info
    has_stalled = max(info.primal_res, info.dual_res) < _STALLED_RESIDUAL and info.mu < tolerance
    if not (is_solved or (most_steps and has_stalled)):
        return None
    values = np.clip(result.x, program.lower, program.upper)
    duals = np.empty(len(equal))
    duals[equal], duals[~equal] = -result.y, result.z_l - result.z_u
    objective = program.offset + float((program.cost + quadratic * values) @ values)
    return Answer(values, duals, objective, objective - abs(info.duality_gap), None, info.iter)
