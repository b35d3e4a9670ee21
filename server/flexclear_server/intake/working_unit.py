"""A small system is cleared in a smaller unit of power than the MW.

The tolerances of the solvers and of the security check are absolute, and suit systems of
hundreds of MW. So all power, energy and money in a small request is multiplied by one factor, and
divided by it in the result. Prices stay as they are. The factor is a power of two, so that neither
step rounds anything.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import TypeVar

import numpy as np
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import Message

from flexclear.v1.policy_pb2 import Matrix
from flexclear.v1.violation_pb2 import Violation
from flexclear_server.market.market import Market
from flexclear_server.market.security.limits import amount

_M = TypeVar("_M", bound=Message)

# A system below the first size is scaled up to the second, or at most by the third factor.
_SMALL_MW, _WORKING_MW, _MOST_FACTOR = 10.0, 200.0, 2.0**30
# Power and energy carry their unit in their names. These are the fields in $ and $/h.
_MONEY = {
    *("Curve.constant", "Commitment.startup_cost"),
    *("Clearing.objective", "Period.gain_cap_price", "Payment.energy", "Payment.flexibility"),
    *("CommitmentResult.startup_cost", "CommitmentResult.lower_bound"),
}


@dataclass(frozen=True)
class WorkingUnit:
    per_mw: float = 1.0

    @classmethod
    def of(cls, market: Market) -> "WorkingUnit":
        """The size of a system is the most that its loads, VERs and units must handle."""
        units = market.units
        size_mw = max(
            abs(mw).sum(axis=1).max()
            for mw in (market.loads.demand_mw, market.vers.upper_mw, units.min_mw)
        )
        if not 0 < size_mw < _SMALL_MW:
            return cls()
        return cls(2.0 ** math.floor(math.log2(min(_WORKING_MW / size_mw, _MOST_FACTOR))))

    def from_mw(self, message: _M) -> _M:
        return _scaled(message, self.per_mw)

    def to_mw(self, message: _M) -> _M:
        return _scaled(message, 1 / self.per_mw)


def _scaled(message: _M, factor: float) -> _M:
    if factor == 1:
        return message
    copy = type(message)()
    copy.CopyFrom(message)
    _scale(copy, factor)
    return copy


def _scale(message: Message, factor: float) -> None:
    if isinstance(message, Violation):
        old, new = (f" {amount(mw)} MW" for mw in (message.mw, message.mw * factor))
        message.description = message.description.replace(old, new)
    for field, value in message.ListFields():
        if isinstance(value, Matrix):
            if field.name == "surrogate":
                value.values[:] = np.multiply(value.values, factor)
        elif isinstance(value, Message):
            _scale(value, factor)
        elif field.message_type is not None:
            for item in () if field.message_type.GetOptions().map_entry else value:
                _scale(item, factor)
        elif power := _power(field):
            if isinstance(value, float):
                setattr(message, field.name, value * factor**power)
            else:
                value[:] = np.multiply(value, factor**power)


@cache
def _power(field: FieldDescriptor) -> int:
    """The power of the factor by which a field is multiplied."""
    name = field.full_name.removeprefix("flexclear.v1.")
    if name == "Curve.quadratic":
        return -1
    return int(name in _MONEY or not {"mw", "mwh", "mva"}.isdisjoint(field.name.split("_")))
