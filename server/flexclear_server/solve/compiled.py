"""A Pyomo model as matrices, with the way back from each column and row to its component."""

import numpy as np
import scipy.sparse as sp
from pyomo.core import Var
from pyomo.repn import generate_standard_repn
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat

from flexclear_server.arrays import Ints
from flexclear_server.model import Expression, Model
from flexclear_server.solve.program import Program

# The index of a variable or constraint that the model does not have.
ABSENT = -1
_LOWER_BOUND = -1


class Compiled:
    """Grows as blocks are added to the model; columns and rows keep their places."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.variables: list[Expression] = []
        self._column: dict[int, int] = {}
        self._row: dict[int, int] = {}
        empty = np.zeros(0)
        self.program = Program(empty, empty, empty, sp.csc_array((0, 0)), empty, empty)
        # The compiler would leave out variables that stand in no row, such as a fixed dispatch.
        self._place([each for family in model.component_objects(Var) for each in family.values()])
        # The compiler takes linear objectives only.
        model.objective.deactivate()
        self.extend(model)
        model.objective.activate()

    def extend(self, block: Model) -> None:
        """Add the block's rows and new variables, and read the model's objective again."""
        form = LinearStandardFormCompiler().write(
            block, format=StandardFormFormat.EXTENDED_MIXED_STANDARD_FORM
        )
        objective = generate_standard_repn(self.model.objective.expr)
        squared = [pair[0] for pair in objective.quadratic_vars]
        known = len(self.program.cost)
        columns, linear, curved = map(self._place, (form.columns, objective.linear_vars, squared))
        new, width = self.variables[known:], len(self.variables)
        for row in form.rows:
            self._row[id(row.constraint)] = len(self._row)

        old, added = self.program, sp.coo_array(form.A)
        widened = sp.hstack([old.matrix, sp.csc_array((old.matrix.shape[0], len(new)))])
        added = sp.coo_array((added.data, (added.row, columns[added.col])), (len(form.rows), width))
        rhs, span = np.array(form.rhs, float), np.array(form.rhs_range, float)
        from_below = np.array([row.bound_type == _LOWER_BOUND for row in form.rows], bool)
        lower, upper = np.array([variable.bounds for variable in new], float).reshape(-1, 2).T
        has_binaries = hasattr(self.model, "on")
        self.program = Program(
            cost=np.bincount(linear, objective.linear_coefs, width).astype(float),
            lower=np.r_[old.lower, np.where(np.isnan(lower), -np.inf, lower)],
            upper=np.r_[old.upper, np.where(np.isnan(upper), np.inf, upper)],
            matrix=sp.csc_array(sp.vstack([widened, added])),
            row_lower=np.r_[old.row_lower, np.where(from_below, rhs, rhs - span)],
            row_upper=np.r_[old.row_upper, np.where(from_below, np.inf, rhs)],
            offset=float(objective.constant),
            quadratic=np.bincount(curved, objective.quadratic_coefs, width) if squared else None,
            integer=np.array([v.is_binary() for v in self.variables]) if has_binaries else None,
        )

    def columns(self, name: str, *shape: int) -> Ints:
        """The column of each index of a variable."""
        return _places(getattr(self.model, name, {}), self._column, shape)

    def rows(self, name: str, *shape: int) -> Ints:
        """The row of each index of a constraint."""
        return _places(getattr(self.model, name, {}), self._row, shape)

    def row(self, constraint: Expression) -> int:
        return self._row.get(id(constraint), ABSENT)

    def _place(self, variables: list[Expression]) -> Ints:
        for variable in variables:
            if id(variable) not in self._column:
                self._column[id(variable)] = len(self.variables)
                self.variables.append(variable)
        return np.array([self._column[id(variable)] for variable in variables], np.intp)


def _places(component: Expression, places: dict[int, int], shape: tuple[int, ...]) -> Ints:
    found = np.full(shape, ABSENT)
    if len(component):
        indices, members = zip(*component.items(), strict=True)
        found[tuple(np.array(indices).T)] = [places.get(id(each), ABSENT) for each in members]
    return found
