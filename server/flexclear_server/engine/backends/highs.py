"""LPs and MIPs on HiGHS."""

import math
from collections.abc import Iterator
from typing import Any

import highspy
import numpy as np

from flexclear_server.arrays import Floats
from flexclear_server.engine.backends.program import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    Answer,
    Basis,
    InfeasibleError,
    Program,
    SolverError,
    Statuses,
    StepLimitError,
)
from flexclear_server.engine.budget import SOLVER, Budget, CancelledError, OutOfTimeError

_Options = dict[str, bool | int | float | str]
_Status = highspy.HighsModelStatus
_STATUSES = np.array([highspy.HighsBasisStatus(code) for code in range(3)], object)
_DUAL, _PRIMAL, _DEVEX = 1, 4, 1
_ROWS_OF_A_LARGE_LP = 5_000
# Every variable with a negative cost is bounded, so no program here is unbounded.
_INFEASIBLE = (_Status.kInfeasible, _Status.kUnboundedOrInfeasible)


def solve_lp(
    program: Program,
    budget: Budget,
    start: Basis | None = None,
    *,
    primal: bool = False,
    most_steps: float = math.inf,
    most_warm_steps: float = math.inf,
) -> Answer:
    """Solve from a `start` that is primal feasible if `primal`, and dual feasible otherwise.

    Any other start works too, but more slowly. After `most_warm_steps` it is given up for a solve
    from scratch.
    """
    budget.rounds += 1
    iterations = 0
    for warm, options in _attempts(program, start is not None, primal):
        if warm and iterations >= most_warm_steps:
            continue
        if "simplex_iteration_limit" in options:
            last_step = min(most_steps, most_warm_steps) if warm else most_steps
            limit = min(int(options["simplex_iteration_limit"]), last_step - iterations)
            options["simplex_iteration_limit"] = max(0, math.ceil(limit))
        highs = _run(program, budget, start if warm else None, options)
        status = highs.getModelStatus()
        iterations += highs.getInfo().simplex_iteration_count
        if status == _Status.kOptimal:
            return _lp_answer(highs, program, iterations)
        # A verdict reached from a poor basis may be an artefact of rounding.
        if status in _INFEASIBLE and not warm:
            raise InfeasibleError
        if status == _Status.kIterationLimit and iterations >= most_steps:
            raise StepLimitError
        if status == _Status.kIterationLimit and warm and highs.getBasis().valid:
            start = _lp_answer(highs, program, iterations).basis
    raise SolverError(f"HiGHS ended with: {highs.modelStatusToString(status)}")


def solve_mip(program: Program, budget: Budget, relative_gap: float) -> Answer:
    """The best solution found in the time that a choice gets, or else the first one."""
    budget.rounds += 1
    options: _Options = {"mip_rel_gap": relative_gap}
    for limits in ({"time_limit": budget.choice_seconds()}, {"mip_max_improving_sols": 1}):
        highs = _run(program, budget, None, options | limits)
        status, info = highs.getModelStatus(), highs.getInfo()
        if status in _INFEASIBLE:
            raise InfeasibleError
        if info.primal_solution_status == highspy.kSolutionStatusFeasible:
            values = np.array(highs.getSolution().col_value)
            duals = np.zeros(len(program.row_lower))
            return Answer(values, duals, info.objective_function_value, info.mip_dual_bound)
    raise SolverError(f"HiGHS ended with: {highs.modelStatusToString(status)}")


def _attempts(program: Program, warm: bool, primal: bool) -> Iterator[tuple[bool, _Options]]:
    """Whether to go on from the last basis, and how."""
    steps = 2_000 + len(program.row_lower)
    if warm:
        # The primal simplex can stall near the optimum, so it soon hands over to the dual.
        if primal:
            yield True, {"simplex_strategy": _PRIMAL, "simplex_iteration_limit": steps}
        dual: _Options = {"simplex_strategy": _DUAL}
        if len(program.row_lower) > _ROWS_OF_A_LARGE_LP:
            # Steepest-edge weights take a solve for each row, which a few steps do not repay.
            devex = {"simplex_dual_edge_weight_strategy": _DEVEX}
            yield True, dual | devex | {"simplex_iteration_limit": steps // 10}
        yield True, dual | {"simplex_iteration_limit": 10 * steps}
        yield True, {"simplex_strategy": _PRIMAL, "simplex_iteration_limit": 10 * steps}
    yield False, {"simplex_iteration_limit": 200 * steps}
    yield False, {"solver": "ipm"}


def _run(program: Program, budget: Budget, start: Basis | None, options: _Options) -> highspy.Highs:
    budget.checkpoint()
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    defaults: _Options = {
        "output_flag": False,
        "threads": 1,
        "time_limit": max(0, budget.left_seconds),
    }
    for name, value in (defaults | options).items():
        _require(highs.setOptionValue(name, value), f"option {name}")
    _pass(highs, program)
    if start is not None:
        basis = highspy.HighsBasis()
        basis.col_status = _STATUSES[start.columns].tolist()
        basis.row_status = _STATUSES[start.rows].tolist()
        # HiGHS completes or trims an "alien" basis.
        basis.alien = (start.columns == BASIC).sum() != (start.rows != BASIC).sum()
        _require(highs.setBasis(basis), "the basis")

    def interrupt(event: Any) -> None:
        try:
            budget.checkpoint()
        except (CancelledError, OutOfTimeError):
            event.interrupt()

    for callback in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt):
        callback.subscribe(interrupt)
    with budget.timing(SOLVER):
        highs.run()
    if highs.getModelStatus() != _Status.kOptimal:
        budget.checkpoint()
    return highs


def _pass(highs: highspy.Highs, program: Program) -> None:
    matrix = program.matrix
    rows, columns = matrix.shape
    integer = np.zeros(columns) if program.integer is None else program.integer
    status = highs.passModel(
        columns,
        rows,
        matrix.nnz,
        int(highspy.MatrixFormat.kColwise),
        int(highspy.ObjSense.kMinimize),
        program.offset,
        program.cost,
        program.lower,
        program.upper,
        program.row_lower,
        program.row_upper,
        matrix.indptr,
        matrix.indices,
        matrix.data,
        integer.astype(np.int32),
    )
    _require(status, "the model")


def _require(status: highspy.HighsStatus, what: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError(f"HiGHS refused {what}")


def _lp_answer(highs: highspy.Highs, program: Program, iterations: int) -> Answer:
    solution, objective = highs.getSolution(), highs.getInfo().objective_function_value
    values, duals = np.array(solution.col_value), np.array(solution.row_dual)
    columns = _nearer_bound(values, program.lower, program.upper)
    rows = _nearer_bound(program.matrix @ values, program.row_lower, program.row_upper)
    if highs.getNumNz() and highs.getOptionValue("solver")[1] != "ipm":
        # Many times faster than `getBasis`, but it ends the process if the simplex has not run.
        basic = highs.getBasicVariables()[1]  # type: ignore[attr-defined]
        columns[basic[basic >= 0]] = BASIC
        rows[-1 - basic[basic < 0]] = BASIC
    else:
        basis = highs.getBasis()
        columns[np.array(basis.col_status, int) == BASIC] = BASIC
        rows[np.array(basis.row_status, int) == BASIC] = BASIC
    return Answer(values, duals, objective, objective, Basis(columns, rows), iterations)


def _nearer_bound(values: Floats, lower: Floats, upper: Floats) -> Statuses:
    return np.where(upper - values < values - lower, AT_UPPER, AT_LOWER).astype(np.int8)
