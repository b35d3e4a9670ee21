"""The re-dispatch law, P + gain·ε. Controllers and the server both answer from here.

Units answer the deviation ε of each *source*: a VER on its own, a portfolio's total, or a load
zone's demand, which counts as a negative injection.
"""

import math
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING

import numpy as np

from flexclear._extras import require_analysis
from flexclear._portfolios import Portfolios
from flexclear._redispatch import Redispatch
from flexclear._sparse import SparseMatrix
from flexclear._telemetry import (
    VER_OUTPUT,
    ZONE_DEMAND,
    Floats,
    Telemetry,
    fill_gaps,
    in_policy_order,
    read_telemetry,
)
from flexclear.faults import Fault, InvalidInputError
from flexclear.v1 import policy_pb2

if TYPE_CHECKING:
    from scipy.sparse import csr_array

__all__ = ["Floats", "Policy", "Redispatch", "Telemetry", "read_telemetry"]


class Policy:
    """One period's policy as read-only NumPy arrays, to re-dispatch without a server.

    Make one from any `Period.policy`, or fetch one with `Client.get_policy`. The attributes are
    those of that message. With portfolios or load zones, `secure`, `gain` and `surrogate` are those
    of its `aggregate`.
    """

    def __init__(self, message: policy_pb2.Policy) -> None:
        law = message.aggregate if message.HasField("aggregate") else message
        portfolios, zones = message.aggregate.portfolios, message.aggregate.load_zones
        self.clearing_id = message.clearing_id
        self.market_id = message.market_id
        self.period = message.period
        self.periods = message.periods
        self.secure = law.secure
        self.relaxations = tuple(message.relaxations)
        self.generator_ids = tuple(message.generator_ids)
        self.ver_ids = tuple(message.ver_ids)
        self.generator_mw = _read_only(message.generator_mw)
        self.scheduled_mw = _read_only(message.scheduled_mw)
        self.floor_mw = _read_only(message.floor_mw)
        self.ceiling_mw = _read_only(message.ceiling_mw)
        #: Each portfolio's members, by the portfolio's id.
        self.portfolios = {
            portfolio.id: tuple(self.ver_ids[ver] for ver in portfolio.ver_indices)
            for portfolio in portfolios
        }
        #: The load zones, in the order of the next three arrays.
        self.zone_ids = tuple(zone.id for zone in zones)
        #: The demand that the schedule was made for.
        self.zone_demand_mw = _read_only([zone.demand_mw for zone in zones])
        #: The least demand that the units follow.
        self.zone_lowest_mw = _read_only([zone.demand_mw - zone.down_mw for zone in zones])
        #: The most demand that the units follow.
        self.zone_highest_mw = _read_only([zone.demand_mw + zone.up_mw for zone in zones])

        self._portfolios = Portfolios(portfolios, self.scheduled_mw)
        alone = self._portfolios.alone

        def by_source(ver_mw: Floats, name: str, zone_mw: Floats) -> Floats:
            return _read_only([*ver_mw[alone], *(getattr(p, name) for p in portfolios), *-zone_mw])

        #: What the units answer: the VERs in no portfolio, then the portfolios, then the zones.
        self.source_ids = (*(self.ver_ids[ver] for ver in alone), *self.portfolios, *self.zone_ids)
        #: Each source's scheduled injection. A zone's is minus its demand.
        self.source_scheduled_mw = by_source(self.scheduled_mw, "scheduled_mw", self.zone_demand_mw)
        #: The injection at the low end of each source's range.
        self.source_floor_mw = by_source(self.floor_mw, "floor_mw", self.zone_highest_mw)
        #: The injection at the high end of each source's range.
        self.source_ceiling_mw = by_source(self.ceiling_mw, "ceiling_mw", self.zone_lowest_mw)
        # A product with ones adds up a short vector in half the time of `sum`.
        self._ones = np.ones(len(alone) + len(portfolios))
        shape = (len(self.generator_ids), 2 * len(self.source_ids))
        self._surrogate, self._gain = (
            SparseMatrix(matrix.row_index, matrix.column_index, matrix.values, shape)
            for matrix in (law.surrogate, law.gain)
        )

        self.start_time, self.end_time = (
            getattr(message, name).ToDatetime(UTC) if message.HasField(name) else None
            for name in ("start_time", "end_time")
        )
        self._end_unix_seconds = self.end_time.timestamp() if self.end_time else math.inf
        self._expired_when_sent = message.expired

    def __repr__(self) -> str:
        return (
            f"<Policy of clearing {self.clearing_id!r}, period {self.period}: "
            f"{len(self.generator_ids)} units, {len(self.ver_ids)} VERs>"
        )

    @property
    def gain(self) -> "csr_array[np.float64]":
        """MW that each unit moves per MW of a source's deviation, as a SciPy array.

        Of m sources, the i-th has column i for a fall in its injection and m + i for a rise.
        """
        require_analysis("Policy.gain", ("scipy",))
        return self._gain.scipy

    @property
    def surrogate(self) -> "csr_array[np.float64]":
        """MW that each unit moves when a source is at the end of its range; laid out as `gain`."""
        require_analysis("Policy.surrogate", ("scipy",))
        return self._surrogate.scipy

    @property
    def expired(self) -> bool:
        """Whether the period has ended, by the server's clock or by this machine's."""
        return self._expired_when_sent or time.time() >= self._end_unix_seconds

    def redispatch(
        self,
        available_mw: Telemetry,
        ver_ids: Sequence[str] | None = None,
        *,
        zone_demand_mw: Telemetry | None = None,
        zone_ids: Sequence[str] | None = None,
        at: datetime | None = None,
    ) -> Redispatch:
        """The set points for what the VERs could give now, and what the load zones take.

        `available_mw` is a vector, or a batch with one vector a row, in the order of `ver_ids` (by
        default the policy's own); or a mapping, series or frame labelled by VER id. NaN, infinity
        and None mean missing. `zone_demand_mw` and `zone_ids` give each zone's total demand in the
        same ways; one vector beside a batch holds for every row. `at` is when to judge expiry, to
        replay the past; by default now.
        """
        expired = self.expired if at is None else at.timestamp() >= self._end_unix_seconds
        output_mw, ver_order = in_policy_order(available_mw, ver_ids, self.ver_ids, VER_OUTPUT)
        if zone_demand_mw is None and not self.zone_ids:
            answer = self._apply(output_mw, None, expired)
        else:
            given = {} if zone_demand_mw is None else zone_demand_mw
            demand_mw, zone_order = in_policy_order(given, zone_ids, self.zone_ids, ZONE_DEMAND)
            answer = self._apply(*_same_rows(output_mw, demand_mw), expired)
            if zone_order:
                answer.zone_ids = zone_order.query_ids
                answer.unknown_zone_ids = zone_order.unknown_ids
                answer.beyond_band_mw = zone_order.to_query(answer.beyond_band_mw)
        if ver_order:
            answer.ver_ids, answer.unknown_ver_ids = ver_order.query_ids, ver_order.unknown_ids
            answer.accepted_mw = ver_order.to_query(answer.accepted_mw)
            answer.curtailed_mw = ver_order.to_query(answer.curtailed_mw)
            answer.shortfall_mw = ver_order.to_query(answer.shortfall_mw)
        return answer

    def _apply(self, available_mw: Floats, demand_mw: Floats | None, expired: bool) -> Redispatch:
        """The law itself, for measurements in the policy's own order."""
        available_mw, missing_ver_ids = fill_gaps(available_mw, self.scheduled_mw, self.ver_ids)
        accepted_mw = np.minimum(available_mw, self.ceiling_mw)
        # `followed_mw` is each source's injection, clipped to its range.
        followed_mw = np.maximum(accepted_mw, self.floor_mw)
        shortfall_mw = unanswered_mw = followed_mw - accepted_mw

        if self.portfolios:
            accepted_mw, shares_mw, totals_mw = self._portfolios.limit(accepted_mw)
            shortfall_mw = np.maximum(shortfall_mw, shares_mw)
            injected_mw = np.concatenate((accepted_mw[..., self._portfolios.alone], totals_mw), -1)
            followed_mw = np.maximum(injected_mw, self.source_floor_mw[: len(self._ones)])
            unanswered_mw = followed_mw - injected_mw
        unbalanced_mw = unanswered_mw.dot(self._ones)

        beyond_band_mw = self.zone_demand_mw
        missing_zone_ids: tuple[str, ...] = ()
        if demand_mw is not None:
            demand_mw, missing_zone_ids = fill_gaps(demand_mw, self.zone_demand_mw, self.zone_ids)
            served_mw = np.minimum(np.maximum(demand_mw, self.zone_lowest_mw), self.zone_highest_mw)
            beyond_band_mw = demand_mw - served_mw
            followed_mw = np.concatenate((followed_mw, -served_mw), -1)
            unbalanced_mw = unbalanced_mw + beyond_band_mw.sum(-1)

        above_mw = np.maximum(followed_mw, self.source_scheduled_mw)
        fall_and_rise_mw = np.concatenate(
            (above_mw - followed_mw, above_mw - self.source_scheduled_mw), -1
        )
        # The arguments go by position, which is quicker than by keyword.
        return Redispatch(
            self.clearing_id,
            self.period,
            self.generator_ids,
            self.generator_mw + self._gain.times(fall_and_rise_mw),
            self.ver_ids,
            accepted_mw,
            available_mw - accepted_mw,
            shortfall_mw,
            not self.secure,
            expired,
            missing_ver_ids,
            (),
            0.0,
            unbalanced_mw,
            self.zone_ids,
            beyond_band_mw,
            missing_zone_ids,
        )


def _same_rows(output_mw: Floats, demand_mw: Floats) -> tuple[Floats, Floats]:
    """Repeats a single vector for each row of the other's batch."""
    if output_mw.shape[:-1] == demand_mw.shape[:-1]:
        return output_mw, demand_mw
    if demand_mw.ndim == 1:
        return output_mw, np.tile(demand_mw, (len(output_mw), 1))
    if output_mw.ndim == 1:
        return np.tile(output_mw, (len(demand_mw), 1)), demand_mw
    problem = f"has {len(demand_mw)} rows, but available_mw has {len(output_mw)}"
    raise InvalidInputError([Fault("zone_demand_mw", problem)])


def _read_only(values: Sequence[float]) -> Floats:
    array = np.array(values, float)
    array.flags.writeable = False
    return array
