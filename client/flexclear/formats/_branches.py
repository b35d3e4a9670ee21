"""Ratings, angle limits and DC lines, which several tools state in the same way."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from flexclear.formats._imported import Log
from flexclear.formats._options import LEAST_REACTANCE_PU
from flexclear.formats._stand_ins import UNLIMITED_MW
from flexclear.v1.case_pb2 import Case, DcLink, Line

_RATINGS = "ABC"


def set_reactance(line: Line, resistance_pu: float, reactance_pu: float, log: Log) -> None:
    if abs(reactance_pu) >= LEAST_REACTANCE_PU or math.isnan(reactance_pu):
        line.reactance_pu = reactance_pu
    if resistance_pu and not line.reactance_pu:
        text = "Resistance but no reactance, as in a DC grid, yet read as AC lines"
        log.mention(text, line.id)


def set_limits(
    line: Line,
    ratings_mva: Sequence[float],
    angles_degrees: tuple[float, float],
    base_mva: float,
    log: Log,
) -> None:
    """From ratings A, B and C, of which 0 is none, and the least and greatest angle across it."""
    options = log.options
    rating = options.rating or "A"
    normal_mw = ratings_mva[_RATINGS.index(rating)]
    log.use("rating")
    if 0 != normal_mw < UNLIMITED_MW:
        line.limit_mw = normal_mw
    else:
        log.mention(f"No rating {rating}, so no thermal limit, for lines", line.id)
    tightened = _limit_angle(line, *angles_degrees, base_mva, log)

    if options.emergency_rating:
        emergency_mw = ratings_mva[_RATINGS.index(options.emergency_rating)] or normal_mw
        # A rating that no line has still takes effect where it displaces the default.
        if any(ratings_mva[1:] if options.emergency_rating != "A" else ratings_mva):
            log.use("emergency_rating")
    else:
        emergency_mw = ratings_mva[2] or ratings_mva[1] or normal_mw
    if not line.HasField("limit_mw") or (emergency_mw == normal_mw and not tightened):
        return
    if line.limit_mw <= emergency_mw < UNLIMITED_MW:
        line.emergency_limit_mw = emergency_mw
        source = options.emergency_rating or "C, or else B"
        log.note(f"Emergency limits are rating {source} (see --emergency-rating).")
    elif emergency_mw:
        text = f"Left out emergency ratings that are infinite or below rating {rating}, for lines"
        log.mention(text, line.id)


def _limit_angle(line: Line, low: float, high: float, base_mva: float, log: Log) -> bool:
    """In a DC network a limit on the angle across a line is one on its flow. Says if it binds."""
    if low == high == 0 or (low <= -360 and high >= 360) or not line.reactance_pu:
        return False
    mw_per_radian = base_mva / (line.reactance_pu * (line.tap_ratio or 1))
    flows_mw = [
        mw_per_radian * math.radians(degrees - line.phase_shift_degrees)
        for degrees in (low if low > -360 else -math.inf, high if high < 360 else math.inf)
    ]
    least_mw, most_mw = flows_mw if mw_per_radian > 0 else reversed(flows_mw)
    rating_mw = line.limit_mw if line.HasField("limit_mw") else UNLIMITED_MW
    if min(most_mw, -least_mw) >= rating_mw:
        return False
    if most_mw == -least_mw > 0:
        line.limit_mw = most_mw
    else:
        line.forward_limit_mw[:] = [most_mw] if most_mw < rating_mw else []
        line.reverse_limit_mw[:] = [0 - least_mw] if -least_mw < rating_mw else []
    log.mention("The angle limit is the tighter, and sets the MW limit, of lines", line.id)
    return True


def set_linear_law(
    link: DcLink, min_mw: ArrayLike, max_mw: ArrayLike, efficiency: float, price: ArrayLike = 0
) -> None:
    """For tools in which `to_bus` gets `efficiency` times what `from_bus` gives, of either sign.

    Their limits and price refer to the power at `from_bus`. A request measures a reverse flow at
    `to_bus`, where it enters, so it is smaller by `efficiency` there and gains on its way.
    """
    least_mw, most_mw, price = np.atleast_1d(min_mw, max_mw, price)
    link.min_mw[:] = np.where(least_mw < 0, least_mw * efficiency, least_mw).tolist()
    link.max_mw[:] = np.where(most_mw < 0, most_mw * efficiency, most_mw).tolist()
    link.loss_share = 1 - efficiency
    if efficiency != 1:
        link.reverse_loss_share = 1 - 1 / efficiency
    if price.any():
        link.price[:], link.reverse_price[:] = price.tolist(), (0 - price / efficiency).tolist()


def note_shared_references(case: Case, references: Sequence[str], log: Log) -> None:
    """Other tools hold the angle of every reference bus, which forces flows between them."""
    if len(set(references)) < 2:
        return
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    index = {bus.id: position for position, bus in enumerate(case.buses)}
    ends = np.array([(index[line.from_bus], index[line.to_bus]) for line in case.lines], int)
    starts, stops = ends.reshape(-1, 2).T
    graph = coo_array((np.ones(len(starts)), (starts, stops)), shape=(len(index), len(index)))
    islands = connected_components(graph, directed=False)[1]
    island_of = {bus: islands[index[bus]] for bus in references}
    counts = np.bincount(list(island_of.values()))
    log.note_each(
        "The source tool holds the angle of every reference bus. Here the angles between them are "
        "free, so the cost may be lower. Reference buses that share an island",
        [bus for bus, island in island_of.items() if counts[island] > 1],
    )
