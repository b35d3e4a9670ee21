"""The limits on simplex steps, which the phases of a solve rely on."""

import numpy as np
import pytest
import scipy.sparse as sp

from flexclear_server.engine.backends.highs import solve_lp
from flexclear_server.engine.backends.program import AT_LOWER, BASIC, Basis, Program, StepLimitError
from flexclear_server.engine.budget import Budget

ROWS, COLUMNS = 40, 60
SLACK_BASIS = Basis(np.full(COLUMNS, AT_LOWER, np.int8), np.full(ROWS, BASIC, np.int8))


@pytest.fixture
def program():
    rng = np.random.default_rng(0)
    return Program(
        cost=rng.uniform(1, 2, COLUMNS),
        lower=np.zeros(COLUMNS),
        upper=np.full(COLUMNS, 10.0),
        matrix=sp.random_array((ROWS, COLUMNS), density=0.2, format="csc", rng=rng),
        row_lower=np.ones(ROWS),
        row_upper=np.full(ROWS, np.inf),
    )


@pytest.mark.parametrize("steps", [0, 3])
def test_a_basis_is_given_up_after_its_steps_for_a_solve_from_scratch(program, steps):
    cold = solve_lp(program, Budget())
    answer = solve_lp(program, Budget(), SLACK_BASIS, most_warm_steps=steps)
    assert answer.iterations == steps + cold.iterations
    assert answer.objective == pytest.approx(cold.objective)


def test_an_optimal_basis_takes_no_step(program):
    optimum = solve_lp(program, Budget())
    assert solve_lp(program, Budget(), optimum.basis, most_warm_steps=3).iterations == 0


def test_the_steps_from_the_basis_count_towards_the_limit_on_all(program):
    most_steps = solve_lp(program, Budget()).iterations + 2
    with pytest.raises(StepLimitError):
        solve_lp(program, Budget(), SLACK_BASIS, most_steps=most_steps, most_warm_steps=3)
