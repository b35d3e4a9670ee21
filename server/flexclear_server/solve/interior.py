"""QPs on PIQP, an interior-point solver. HiGHS's active-set method can loop on them."""

from dataclasses import replace

import numpy as np
import piqp
import scipy.sparse as sp

from flexclear_server.solve.budget import SOLVER, Budget
from flexclear_server.solve.highs import solve_lp
from flexclear_server.solve.program import Answer, Program, SolverError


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


def attempt_qp(
    program: Program, budget: Budget, tolerance: float, *, refine: bool = False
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
        if solver.solve() != piqp.PIQP_SOLVED:
            return None
    result = solver.result
    values = np.clip(result.x, program.lower, program.upper)
    duals = np.empty(len(equal))
    duals[equal], duals[~equal] = -result.y, result.z_l - result.z_u
    objective = program.offset + float((program.cost + quadratic * values) @ values)
    return Answer(values, duals, objective, objective - abs(result.info.duality_gap))
