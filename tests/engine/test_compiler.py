"""The compiler gives the model's own matrices, or refuses it."""

import numpy as np
import pyomo.core as pyo
import pytest

from flexclear.samples import six_bus
from flexclear_server.engine.backends.compiler import ABSENT, Compiled, UnsupportedModelError
from flexclear_server.engine.model import Model, builders
from flexclear_server.intake.validation import validated_market
from tests.engine.markets import copper_plate


def model_with_two_variables():
    m = Model(validated_market(six_bus()))
    variables = m.variables("x", 0, [[1, np.inf, 3]], np.array([True, True, False]))
    return m, variables, variables[0, 0], variables[0, 1]


def test_rows_bounds_and_costs_arrive_and_keep_their_places_as_the_model_grows():
    m, variables, x, y = model_with_two_variables()
    m.constraints("row", [(0, 0)], lambda *_: (1, 2 * x - y + 5, 9))
    m.minimise(3 * x + (y - 1) ** 2)
    compiled = Compiled(m)
    later = m.constraints("row", [(0, 1)], lambda *_: y >= x + 4)
    compiled.update()
    program = compiled.program
    assert compiled.columns(variables, 1, 3).tolist() == [[0, 1, ABSENT]]
    assert compiled.rows(later, 1, 2).tolist() == [[ABSENT, 1]]
    assert program.matrix.toarray().tolist() == [[2, -1], [1, -1]]
    assert (program.row_lower.tolist(), program.row_upper.tolist()) == ([-4, -np.inf], [4, -4])
    assert (program.offset, *program.cost, *program.quadratic) == (1, 3, -2, 0, 1)
    assert (program.upper.tolist(), program.integer) == ([1, np.inf], None)


@pytest.mark.parametrize(
    ("objective", "row", "words"),
    [
        (lambda x, y: x * y, lambda x, y: x + y, "not a convex square"),
        (lambda x, y: -(x**2), lambda x, y: x + y, "not a convex square"),
        (lambda x, y: x**3, lambda x, y: x + y, "neither linear nor quadratic"),
        (lambda x, y: x, lambda x, y: x * y, "row.* is not linear"),
        (lambda x, y: x, lambda x, y: x + model_with_two_variables()[2], "another model"),
        (lambda x, y: pyo.sin(x), lambda x, y: x, "neither linear nor quadratic"),
    ],
)
def test_what_is_no_separable_convex_program_is_refused(objective, row, words):
    m, _, x, y = model_with_two_variables()
    m.constraints("row", [(0,)], lambda _: row(x, y) <= 1)
    m.minimise(objective(x, y))
    with pytest.raises(UnsupportedModelError, match=words):
        Compiled(m)


def test_a_misspelt_family_or_index_is_an_error():
    m, variables, _, _ = model_with_two_variables()
    with pytest.raises(AttributeError):
        m.reserves_mw = variables
    with pytest.raises(KeyError):
        variables[0, 2]


def test_the_clock_is_read_throughout_a_large_model():
    def checks(units):
        market, calls = (
            validated_market(copper_plate([50], *[{"max_mw": 9, "price": 1}] * units)),
            [],
        )
        builders.dispatch_only(Model(market, lambda: calls.append(None)))
        return len(calls)

    assert checks(4_500) >= checks(1) + 4
