"""The market in Pyomo: one function a constraint family, and a short builder a mode.

Equation numbers are those of H. Ye, IEEE Trans. Power Systems, 2018. Indices: t period, g unit,
n VER, k side of a source, b bus. Every variable and constraint has its period as first index, and
objectives are in $/h summed over the periods, so that duals are prices whatever the interval.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import count, islice
from typing import Any, TypeVar

import numpy as np
import pyomo.core as pyo
from numpy.typing import ArrayLike

from flexclear_server.arrays import Bools, Floats
from flexclear_server.market.market import Injections, Kind, Market, Priced

# Pyomo has no type hints.
Expression = Any
Index = tuple[int, ...]
# A family of Pyomo variables, or of constraints. One that a mode does not have is empty.
Variables = dict[Index, Expression]
Constraints = dict[Index, Expression]

_ITEMS_BETWEEN_CHECKPOINTS = 2_000
_T = TypeVar("_T")


@dataclass(slots=True)
class Model:
    """A Pyomo model, with the families that code outside their own function refers to."""

    market: Market
    # Called now and then while the model grows. It may raise, to stop the work.
    checkpoint: Callable[[], None] = lambda: None
    pyomo: Any = field(default_factory=pyo.ConcreteModel)
    injections: Injections[Variables] = field(
        default_factory=lambda: Injections[Variables]({}, {}, {}, {}, {}, {})
    )
    # By period and side; and by period and side of a portfolio's member.
    range_mw: Variables = field(default_factory=dict)
    member_range_mw: Variables = field(default_factory=dict)
    # The policy's reserve, by period, UP and DOWN, and unit.
    reserve_mw: Variables = field(default_factory=dict)
    # By period, reserve product and unit.
    product_mw: Variables = field(default_factory=dict)
    # By period and unit: whether it runs, where that is being decided.
    on: Variables = field(default_factory=dict)
    # By period and island. Empty where the dispatch is fixed.
    balance: Constraints = field(default_factory=dict)
    # By period and reserve product.
    requirement: Constraints = field(default_factory=dict)
    # The rows that make an award the sum of its offer's or bid's blocks.
    block_sums: list[Expression] = field(default_factory=list)
    # Each variable by which a limit may be passed, with its penalty price.
    relaxations: list[tuple[Expression, float]] = field(default_factory=list)
    _numbers: Iterator[int] = field(default_factory=count)

    @property
    def has_ranges(self) -> bool:
        return bool(self.range_mw)

    @property
    def priced(self) -> Priced[Variables]:
        injections = self.injections
        return Priced(
            injections.output_mw,
            injections.schedule_mw,
            injections.served_mw,
            injections.link_mw,
            self.product_mw,
            self.range_mw,
            self.member_range_mw,
            self.reserve_mw,
        )

    def variables(
        self, name: str, low: ArrayLike, high: ArrayLike, where: Bools | None = None
    ) -> Variables:
        """A variable for each position of the arrays of bounds, or only for those in `where`."""
        lows, highs, chosen = np.broadcast_arrays(low, high, True if where is None else where)
        bounds = zip(lows[chosen].tolist(), highs[chosen].tolist(), strict=True)
        return self.listed_variables(name, zip(each(chosen), bounds, strict=True))

    def listed_variables(
        self, name: str, bounds: Iterable[tuple[Index, tuple[float, float]]]
    ) -> Variables:
        variables: Variables = {}
        for batch in self._batches(bounds):
            family = self._add(name, pyo.Var([index for index, _ in batch]))
            for (index, (low, high)), variable in zip(batch, family.values(), strict=True):
                variable.lower, variable.upper = low, high
                variables[index] = variable
        return variables

    def constraints(
        self, name: str, indices: Iterable[Index], rule: Callable[..., Expression]
    ) -> Constraints:
        """`rule(*index)` for each index."""
        constraints: Constraints = {}
        for batch in self._batches(indices):
            family = self._add(name, pyo.Constraint(pyo.Any))
            constraints.update((index, family.add(index, rule(*index))) for index in batch)
        return constraints

    def relaxation(self, name: str, kind: Kind, most_mw: Floats) -> Variables:
        """Variables by which limits of one kind may be passed; none unless it has a penalty."""
        if (price := self.market.penalties.get(kind)) is None:
            return {}
        variables = self.variables(name, 0, most_mw, most_mw > 0)
        self.relaxations += [(mw, price) for mw in variables.values()]
        return variables

    def side_range_mw(self, t: int, place: int) -> Expression:
        """The range at one of `Sources.ver_sides`; 0 in a mode without ranges."""
        side_count = self.market.sources.side_count
        if place < side_count:
            return self.range_mw.get((t, place), 0)
        return self.member_range_mw.get((t, place - side_count), 0)

    def held_mw(self, t: int, direction: int, g: int, within_minutes: float = np.inf) -> Expression:
        """All the reserve that a unit must deliver within that time: the policy's and products'."""
        market, products = self.market, self.market.products
        is_due = market.response_minutes <= within_minutes
        held_mw = self.reserve_mw.get((t, direction, g), 0) if is_due else 0
        for p in range(len(products.ids)):
            if (
                products.direction[p] == direction
                and products.response_minutes[p] <= within_minutes
            ):
                held_mw = held_mw + self.product_mw.get((t, p, g), 0)
        return held_mw

    def minimise(self, objective: Expression) -> None:
        self.pyomo.objective = pyo.Objective(expr=objective)

    def _batches(self, items: Iterable[_T]) -> Iterator[list[_T]]:
        remaining = iter(items)
        while batch := list(islice(remaining, _ITEMS_BETWEEN_CHECKPOINTS)):
            self.checkpoint()
            yield batch

    def _add(self, name: str, component: Any) -> Any:
        """A family may come in several components, which a number tells apart."""
        self.pyomo.add_component(f"{name}_{next(self._numbers)}", component)
        return component


def each(where: ArrayLike) -> Iterable[Index]:
    """The index of each true position."""
    return map(tuple, np.argwhere(where).tolist())
