"""The rows of MATPOWER's cost matrices as curves."""

from itertools import pairwise

from flexclear.formats._curves import set_points
from flexclear.formats._imported import Log
from flexclear.v1.bids_pb2 import Curve

# Zero-based columns and codes, under MATPOWER's own names.
MODEL, STARTUP, SHUTDOWN, NCOST, COST = range(5)
PW_LINEAR, POLYNOMIAL = 1, 2


def cost_curve(row: list[float], item_id: str, place: str, log: Log) -> Curve:
    curve = Curve()
    try:
        _set_cost(curve, row)
    except ValueError as error:
        log.fault(place, f"the cost of {item_id} {error}")
    return curve


def _set_cost(curve: Curve, row: list[float]) -> None:
    if row[MODEL] not in (PW_LINEAR, POLYNOMIAL):
        raise ValueError(f"has model {row[MODEL]:g}, which is neither 1 nor 2")
    count = row[NCOST] * (2 if row[MODEL] == PW_LINEAR else 1)
    if not row[NCOST].is_integer() or not 0 <= count <= len(row) - COST:
        raise ValueError(f"needs {count:g} numbers, but its row has room for {len(row) - COST}")
    terms = row[COST : COST + int(count)]
    if row[MODEL] == POLYNOMIAL:
        if any(terms[:-3]):
            raise ValueError("is a polynomial of a degree above 2")
        curve.quadratic, curve.linear, curve.constant = [0, 0, 0, *terms][-3:]
        return
    points = list(dict.fromkeys(zip(terms[::2], terms[1::2], strict=True)))
    if not points or not all(left[0] < right[0] for left, right in pairwise(points)):
        raise ValueError("needs points by rising MW")
    if len(points) == 1:
        curve.constant = points[0][1]
    else:
        set_points(curve, [mw for mw, _ in points], [cost for _, cost in points])
