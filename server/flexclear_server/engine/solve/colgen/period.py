"""The fixed data of a solve: the compiled market, cut into periods and coupling rows."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from pyomo.core import Constraint, Var

from flexclear.v1.violation_pb2 import Violation
from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.engine.backends.compiler import ABSENT
from flexclear_server.engine.model import Variables
from flexclear_server.engine.solve.line_limits import LineLimits
from flexclear_server.engine.solve.problem import Problem
from flexclear_server.market.market import Market


@dataclass(frozen=True)
class LimitTerms:
    """What some line limits come to in one period."""

    limits: LineLimits
    # The period's columns that stand in the limits' rows, and their coefficients by limit.
    columns: Ints
    coefficients: Floats
    room_mw: Floats
    # The PTDF by limit: Γ at each unit, and τ of each side.
    at_units: Floats
    at_sides: Floats


class PeriodData:
    """One period's slice of the market. Indices count within the period unless noted."""

    def __init__(self, horizon: "Horizon", t: int, columns: Ints, rows: Ints) -> None:
        """`columns` and `rows` are places in the compiled market: the rows that end in period t."""
        self.problem = problem = horizon.problem
        self.t, self.columns, self.rows = t, columns, rows
        # Labels match a column or a row with its like in other periods and clearings.
        self.column_labels = horizon.column_labels[columns]
        self.row_labels = horizon.row_labels[rows]
        program = problem.compiled.program
        self.cost = program.cost[columns]
        self.lower, self.upper = program.lower[columns], program.upper[columns]
        self.quadratic = 0 * self.cost if program.quadratic is None else program.quadratic[columns]
        self.curved = np.flatnonzero((self.quadratic > 0) & (self.upper > self.lower))

        self.row_lower, self.row_upper = program.row_lower[rows], program.row_upper[rows]
        self.first_period = horizon.first_period[rows]
        # The rows that hold this period's columns alone, and their matrix.
        self.own_rows = np.flatnonzero(self.first_period == t)
        own = horizon.matrix[rows[self.own_rows]].tocoo()
        self.own_matrix = sp.coo_array(
            (own.data, (own.row, self.local(own.col))), (len(self.own_rows), len(columns))
        )

        self.reserve, self.range = self.local(problem.reserve[t]), self.local(problem.range[t])
        self.member_range = self.local(problem.member_range[t])
        self.relaxations = np.flatnonzero(horizon.is_relaxation[columns])
        self.balance = _within(rows, problem.balance[t])
        self.requirement = _within(rows, problem.requirement[t])
        injecting, self._incidence = problem.injecting(t)
        self._injecting = self.local(injecting)
        self._firm_injection_mw = problem.market.firm_injection_mw(t)

    @property
    def market(self) -> Market:
        return self.problem.market

    @property
    def overload_price(self) -> float | None:
        return self.market.penalties.get(Violation.KIND_LINE_OVERLOAD)

    def local(self, columns: Ints) -> Ints:
        """The period's own index for places in the compiled market."""
        return _within(self.columns, columns)

    def injection_mw(self, values: Floats) -> Floats:
        injection_mw: Floats = self._incidence @ values[self._injecting] + self._firm_injection_mw
        return injection_mw

    def terms(self, limits: LineLimits) -> LimitTerms:
        columns, coefficients = self.problem.limit_terms(self.t, limits)
        return LimitTerms(
            limits,
            self.local(columns),
            coefficients,
            self.problem.room_mw(self.t, limits),
            limits.factors[:, self.market.units.bus],
            self.market.sources.shift_factors(self.t, limits.factors),
        )


@dataclass(frozen=True)
class CouplingRows:
    """The rows that span periods, such as ramps and stored energy."""

    # Their places in the compiled market, over whose columns `matrix` runs.
    rows: Ints
    matrix: sp.csr_array
    lower: Floats
    upper: Floats
    first_period: Ints
    last_period: Ints
    periods: int

    def violated(self, values: Floats) -> Bools:
        activity = self.matrix @ values
        # HiGHS's own tolerance on a row.
        violated: Bools = np.maximum(self.lower - activity, activity - self.upper) > 1e-7
        return violated

    def joints(self, chosen: Bools) -> Bools:
        """For each period but the last, whether a chosen row ties it to the next."""
        opened = np.bincount(self.first_period[chosen], minlength=self.periods)
        closed = np.bincount(self.last_period[chosen], minlength=self.periods)
        return np.cumsum(opened - closed)[:-1] > 0


class Horizon:
    def __init__(self, problem: Problem) -> None:
        self.problem, count = problem, problem.market.periods
        program = problem.compiled.program
        self.matrix = matrix = sp.csr_array(program.matrix)
        column_period, self.column_labels = _periods_and_labels(problem, Var)
        self.row_labels = _periods_and_labels(problem, Constraint)[1]
        self.first_period, last_period = (
            extreme.reduceat(column_period[matrix.indices], matrix.indptr[:-1])
            if matrix.nnz
            else column_period[:0]
            for extreme in (np.minimum, np.maximum)
        )
        listed = enumerate(problem.compiled.model.relaxations)
        relaxations: Variables = {(i,): mw for i, (mw, _) in listed}
        self.is_relaxation = np.zeros(matrix.shape[1], bool)
        self.is_relaxation[problem.compiled.columns(relaxations, len(relaxations))] = True
        by_period = zip(_grouped(column_period, count), _grouped(last_period, count), strict=True)
        self.periods = [PeriodData(self, t, *places) for t, places in enumerate(by_period)]
        rows = np.flatnonzero(self.first_period < last_period)
        self.coupling = CouplingRows(
            rows,
            matrix[rows],
            program.row_lower[rows],
            program.row_upper[rows],
            self.first_period[rows],
            last_period[rows],
            count,
        )

    def first_share(self, gap: float, cost: float) -> float:
        """A gap as a share of period 0's cost, to which the model's constant is shared out."""
        cost += self.problem.compiled.program.offset / len(self.periods)
        return max(0.0, gap) / max(1.0, abs(cost))

    def column_vector(self, by_period: list[Floats]) -> Floats:
        """The periods' figures for their columns, in the order of the compiled market."""
        whole = np.empty(self.matrix.shape[1])
        for period, own in zip(self.periods, by_period, strict=True):
            whole[period.columns] = own
        return whole

    def row_vector(self, by_period: list[Floats]) -> Floats:
        whole = np.empty(self.matrix.shape[0])
        for period, own in zip(self.periods, by_period, strict=True):
            whole[period.rows] = own
        return whole


def _periods_and_labels(problem: Problem, kind: type) -> tuple[Ints, Ints]:
    """Of each variable or constraint: its first index, and a hash of its name and other indices."""
    periods, labels = list[int](), list[int]()
    for family in problem.compiled.model.pyomo.component_objects(kind):
        name = family.local_name
        indices = [index if type(index) is tuple else (index,) for index in family]
        periods += [index[0] for index in indices]
        labels += [hash((name, index[1:])) for index in indices]
    return np.array(periods, np.intp), np.array(labels, np.intp)


def _within(own: Ints, places: Ints) -> Ints:
    return np.where(places == ABSENT, ABSENT, np.searchsorted(own, places))


def _grouped(labels: Ints, count: int) -> list[Ints]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(1, count)))
