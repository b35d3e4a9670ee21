"""A Pyomo model as matrices, with the way back from each column and row to its component."""

import numpy as np
import scipy.sparse as sp
from pyomo.core import Constraint, Var
from pyomo.repn import generate_standard_repn

from flexclear_server.arrays import Floats, Ints
from flexclear_server.engine.backends.program import Program
from flexclear_server.engine.model import Constraints, Expression, Model, Variables

# The index of a variable or constraint that the model does not have.
ABSENT = -1
_ROWS_BETWEEN_CHECKPOINTS = 1_000


class UnsupportedModelError(TypeError):
    """The model is not linear with a separable, convex objective. That is a fault in its code."""


class Compiled:
    """It can follow a model that grows. Columns and rows then keep their places."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.variables: list[Expression] = []
        self._column: dict[int, int] = {}
        self._row: dict[int, int] = {}
        empty = np.zeros(0)
        self.program = Program(empty, empty, empty, sp.csc_array((0, 0)), empty, empty)
        self.update()

    def update(self) -> None:
        """Add the model's new variables and constraints, and read its objective again."""
        old, new = self.program, self._new(Var, self._column)
        self.variables += new
        lower, upper = np.array([variable.bounds for variable in new], float).reshape(-1, 2).T
        matrix, row_lower, row_upper = self._rows(self._new(Constraint, self._row))
        widened = sp.hstack([old.matrix, sp.csc_array((old.matrix.shape[0], len(new)))])
        offset, cost, quadratic = self._objective()
        integer = np.array([variable.is_integer() for variable in self.variables], bool)
        self.program = Program(
            cost=cost,
            lower=np.r_[old.lower, np.where(np.isnan(lower), -np.inf, lower)],
            upper=np.r_[old.upper, np.where(np.isnan(upper), np.inf, upper)],
            matrix=sp.csc_array(sp.vstack([widened, matrix])),
            row_lower=np.r_[old.row_lower, np.where(np.isnan(row_lower), -np.inf, row_lower)],
            row_upper=np.r_[old.row_upper, np.where(np.isnan(row_upper), np.inf, row_upper)],
            offset=offset,
            quadratic=quadratic if quadratic.any() else None,
            integer=integer if integer.any() else None,
        )

    def columns(self, variables: Variables, *shape: int) -> Ints:
        """The column of each index of a family of variables."""
        return _places(variables, self._column, shape)

    def rows(self, constraints: Constraints, *shape: int) -> Ints:
        """The row of each index of a family of constraints."""
        return _places(constraints, self._row, shape)

    def row(self, constraint: Expression) -> int:
        return self._row[id(constraint)]

    def _new(self, kind: type, places: dict[int, int]) -> list[Expression]:
        """Gives each component that has no place the next one, and returns these."""
        families = self.model.pyomo.component_objects(kind)
        new = [each for family in families for each in family.values() if id(each) not in places]
        places.update(zip(map(id, new), range(len(places), len(places) + len(new)), strict=True))
        return new

    def _rows(self, constraints: list[Expression]) -> tuple[sp.csr_array, Floats, Floats]:
        starts, columns, values = [0], list[int](), list[float]()
        bounds, constants = [], []
        for count, constraint in enumerate(constraints):
            if not count % _ROWS_BETWEEN_CHECKPOINTS:
                self.model.checkpoint()
            lower, body, upper = constraint.to_bounded_expression(True)
            row = generate_standard_repn(body, quadratic=False)
            if not row.is_linear() or not row.linear_vars:
                raise UnsupportedModelError(f"{constraint.name} is not linear in some variable")
            columns += self._columns_of(row.linear_vars)
            values += row.linear_coefs
            starts.append(len(values))
            bounds.append((lower, upper))
            constants.append(row.constant)
        matrix = sp.csr_array(
            (np.array(values, float), np.array(columns, np.int32), np.array(starts, np.int32)),
            (len(constraints), len(self.variables)),
        )
        lower, upper = np.array(bounds, float).reshape(-1, 2).T - np.array(constants, float)
        return matrix, lower, upper

    def _objective(self) -> tuple[float, Floats, Floats]:
        """The constant, and the coefficients of each x and each x²."""
        objective = generate_standard_repn(self.model.pyomo.objective.expr)
        if objective.nonlinear_expr is not None:
            raise UnsupportedModelError("the objective is neither linear nor quadratic")
        for (x, y), weight in zip(objective.quadratic_vars, objective.quadratic_coefs, strict=True):
            if x is not y or weight < 0:
                term = f"{weight:g}·{x.name}·{y.name}"
                raise UnsupportedModelError(f"the objective's term {term} is not a convex square")
        cost, quadratic = np.zeros((2, len(self.variables)))
        np.add.at(cost, self._columns_of(objective.linear_vars), objective.linear_coefs)
        squared = self._columns_of([x for x, _ in objective.quadratic_vars])
        np.add.at(quadratic, squared, objective.quadratic_coefs)
        return float(objective.constant), cost, quadratic

    def _columns_of(self, variables: list[Expression]) -> list[int]:
        try:
            return [self._column[id(variable)] for variable in variables]
        except KeyError:
            names = [variable.name for variable in variables if id(variable) not in self._column]
            raise UnsupportedModelError(f"{names[0]} is a variable of another model") from None


def _places(
    family: Variables | Constraints, places: dict[int, int], shape: tuple[int, ...]
) -> Ints:
    found = np.full(shape, ABSENT)
    if family:
        found[tuple(np.array(list(family)).T)] = [places[id(each)] for each in family.values()]
    return found
