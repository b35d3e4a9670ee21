"""What goes into a solver, and what comes out."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from flexclear_server.arrays import Bools, Floats

# A column's or row's place in a simplex basis, numbered as in HiGHS.
AT_LOWER, BASIC, AT_UPPER = 0, 1, 2
Statuses = NDArray[np.int8]


class InfeasibleError(Exception):
    """No point meets all constraints."""


class SolverError(Exception):
    """Every way of solving was tried, and none gave an answer."""


class StepLimitError(Exception):
    """The simplex method has taken all the steps that its caller allowed."""


@dataclass(frozen=True)
class Program:
    """Minimise `offset + cost·x + quadratic·x²` with x and `matrix`·x between their bounds."""

    cost: Floats
    lower: Floats
    upper: Floats
    matrix: sp.csc_array
    row_lower: Floats
    row_upper: Floats
    offset: float = 0.0
    quadratic: Floats | None = None
    integer: Bools | None = None


@dataclass(frozen=True)
class Basis:
    columns: Statuses
    rows: Statuses


@dataclass(frozen=True)
class Answer:
    values: Floats
    # By how much the objective rises with each row's bounds.
    duals: Floats
    objective: float
    bound: float
    basis: Basis | None = None
    iterations: int = 0
