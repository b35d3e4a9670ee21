"""The messages of one `Redispatch` stream, for the blocking and the asyncio client."""

from collections.abc import Sequence

import numpy as np

from flexclear._redispatch import Redispatch
from flexclear._shared.parts import Joiner
from flexclear._telemetry import VER_OUTPUT, ZONE_DEMAND, Quantity, Telemetry, read_telemetry
from flexclear._watchdog import SILENCE_SECONDS
from flexclear.faults import Fault, InvalidInputError
from flexclear.v1.redispatch_service_pb2 import RedispatchRequest, RedispatchResponse

# A server answers from memory, unless a clearing or a period is pinned.
_UNPINNED_SILENCE_SECONDS = 5.0


class _Order:
    """The ids of one kind of measurement, which are sent only when they change."""

    def __init__(self, quantity: Quantity, given_ids: Sequence[str]) -> None:
        self._quantity = quantity
        self._given_ids = tuple(given_ids)
        self.sent_ids: tuple[str, ...] = ()

    def write(self, measured: Telemetry, query: RedispatchRequest) -> None:
        item, values_field, ids_field = self._quantity
        values, labels = read_telemetry(measured, self._quantity)
        # The wire cannot name no id, so an empty mapping keeps the last ids, all missing.
        ids = self._given_ids if labels is None else labels or self.sent_ids
        # Only the VERs of a pinned clearing may come in the policy's own order.
        needs_ids = self.sent_ids or (values.size and self._quantity is ZONE_DEMAND)
        if values.ndim != 1 or (needs_ids and not ids):
            problem = f"must be a mapping by {item} id, or one vector in the order of {ids_field}"
            raise InvalidInputError([Fault(values_field, problem)])
        getattr(query, values_field).extend(values.tolist())
        if ids != self.sent_ids:
            if others := [name for name in ids if not isinstance(name, str)]:
                raise InvalidInputError([Fault(ids_field, f"{others[0]!r} is not a string")])
            getattr(query, ids_field).extend(ids)
            self.sent_ids = ids


class Dialogue:
    def __init__(
        self,
        market_id: str,
        clearing_id: str,
        period: int | None,
        ver_ids: Sequence[str],
        zone_ids: Sequence[str],
    ) -> None:
        self._target = RedispatchRequest(
            market_id=market_id, clearing_id=clearing_id, period=period
        )
        self._vers, self._zones = _Order(VER_OUTPUT, ver_ids), _Order(ZONE_DEMAND, zone_ids)
        pinned = clearing_id or period is not None
        #: How long one server may take over an answer.
        self.silence_seconds = SILENCE_SECONDS if pinned else _UNPINNED_SILENCE_SECONDS
        self.restart()

    def restart(self) -> None:
        self._vers.sent_ids = self._zones.sent_ids = ()
        self._generator_ids: tuple[str, ...] = ()
        self._joiner = Joiner[RedispatchResponse]()

    def query(self, available_mw: Telemetry, zone_demand_mw: Telemetry | None) -> RedispatchRequest:
        self._target.sequence += 1
        query = RedispatchRequest()
        query.MergeFrom(self._target)
        self._vers.write(available_mw, query)
        if zone_demand_mw is not None:
            self._zones.write(zone_demand_mw, query)
        return query

    def answer(self, part: RedispatchResponse) -> Redispatch | None:
        """The answer, if `part` is its last."""
        if (response := self._joiner.add(part)) is None:
            return None
        if response.generator_ids or not response.generator_mw:
            self._generator_ids = tuple(response.generator_ids)
        missing_ver_ids, zone_ids = tuple(response.missing_ver_ids), self._zones.sent_ids
        if response.missing_zone_ids and not zone_ids:
            # The server repeats them there, for clients that do not know of zones.
            missing_ver_ids = missing_ver_ids[: -len(response.missing_zone_ids)]
        return Redispatch(
            clearing_id=response.clearing_id,
            period=response.period,
            generator_ids=self._generator_ids,
            generator_mw=np.array(response.generator_mw, float),
            ver_ids=self._vers.sent_ids,
            accepted_mw=np.array(response.accepted_mw, float),
            curtailed_mw=np.array(response.curtailed_mw, float),
            shortfall_mw=np.array(response.shortfall_mw, float),
            relaxed=response.relaxed,
            expired=response.expired,
            missing_ver_ids=missing_ver_ids,
            unknown_ver_ids=tuple(response.unknown_ver_ids),
            stale_seconds=response.stale_seconds,
            unbalanced_mw=response.unbalanced_mw,
            zone_ids=zone_ids,
            beyond_band_mw=np.array(response.beyond_band_mw[: len(zone_ids)], float),
            missing_zone_ids=tuple(response.missing_zone_ids),
            unknown_zone_ids=tuple(response.unknown_zone_ids),
            in_force=response.in_force,
        )
