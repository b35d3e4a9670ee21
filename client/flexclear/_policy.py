"""The re-dispatch law, P + gain·ε. Controllers and the server both answer from here."""

import functools
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from flexclear.faults import Fault, InvalidInputError
from flexclear.v1 import policy_pb2

Floats = NDArray[np.float64]
Telemetry = ArrayLike | Mapping[str, float | None]

# A floor comes from a solver, so an output at the low forecast may lie a rounding error below it.
_SHORTFALL_TOLERANCE_MW = 1e-6


@dataclass(slots=True, eq=False)
class Redispatch:
    """Set points for one vector of VER outputs. For a batch, each array has a row per vector."""

    clearing_id: str
    period: int
    generator_ids: tuple[str, ...]
    generator_mw: Floats
    ver_ids: tuple[str, ...]
    #: What is available, up to the ceiling.
    accepted_mw: Floats
    #: Above the ceiling: not to be delivered.
    curtailed_mw: Floats
    #: Below the floor: the units give the floor's response, and this is left over.
    shortfall_mw: Floats
    #: The policy passes limits at penalty prices.
    relaxed: bool
    #: The policy's period has ended.
    expired: bool
    #: VERs of the policy without a finite value, each taken to be on schedule.
    missing_ver_ids: tuple[str, ...] = ()
    #: VERs of the query that the policy does not have. They move no unit and get 0 MW.
    unknown_ver_ids: tuple[str, ...] = ()
    #: From a controller or a server: how long ago the policy was last known to be the latest.
    stale_seconds: float = 0.0

    @property
    def secure(self) -> bool:
        """Whether all these set points are proven to balance and to keep every limit."""
        return not (
            self.relaxed
            or self.expired
            or self.missing_ver_ids
            or self.unknown_ver_ids
            or np.count_nonzero(self.shortfall_mw > _SHORTFALL_TOLERANCE_MW)
        )


class Policy:
    """One period's policy as read-only numpy arrays, to re-dispatch without a server.

    Make one from any `Period.policy`, or fetch one with `Client.get_policy`. The attributes are
    those of that message.
    """

    def __init__(self, message: policy_pb2.Policy) -> None:
        self.clearing_id = message.clearing_id
        self.market_id = message.market_id
        self.period = message.period
        self.periods = message.periods
        self.secure = message.secure
        self.relaxations = tuple(message.relaxations)
        self.generator_ids = tuple(message.generator_ids)
        self.ver_ids = tuple(message.ver_ids)
        self.generator_mw = _read_only(message.generator_mw)
        self.scheduled_mw = _read_only(message.scheduled_mw)
        self.floor_mw = _read_only(message.floor_mw)
        self.ceiling_mw = _read_only(message.ceiling_mw)
        shape = (len(self.generator_ids), 2 * len(self.ver_ids))
        self.surrogate = _matrix(message.surrogate, shape)
        self.gain = _matrix(message.gain, shape)
        timed = message.HasField("end_time")
        self.start_time = message.start_time.ToDatetime(UTC) if timed else None
        self.end_time = message.end_time.ToDatetime(UTC) if timed else None
        self._end_unix_seconds = self.end_time.timestamp() if self.end_time else math.inf
        self._expired_when_sent = message.expired

    def __repr__(self) -> str:
        return (
            f"<Policy of clearing {self.clearing_id!r}, period {self.period}: "
            f"{len(self.generator_ids)} units, {len(self.ver_ids)} VERs>"
        )

    @property
    def expired(self) -> bool:
        """Whether the period has ended, by the server's clock or by this machine's."""
        return self._expired_when_sent or time.time() >= self._end_unix_seconds

    def redispatch(
        self,
        available_mw: Telemetry,
        ver_ids: Sequence[str] | None = None,
        *,
        at: datetime | None = None,
    ) -> Redispatch:
        """The set points for what the VERs could give now.

        `available_mw` is a vector, or a batch with one vector a row, in the order of `ver_ids` (by
        default the policy's own); or a mapping, series or frame labelled by VER id. NaN, infinity
        and None mean missing. `at` is when to judge expiry, to replay the past; by default now.
        """
        expired = self.expired if at is None else at.timestamp() >= self._end_unix_seconds
        values, labels = read_telemetry(available_mw)
        ids = labels if labels is not None else self.ver_ids if ver_ids is None else tuple(ver_ids)
        if values.ndim not in (1, 2) or values.shape[-1] != len(ids):
            problem = f"needs one value for each of {len(ids)} VERs, but has shape {values.shape}"
            raise InvalidInputError([Fault("available_mw", problem)])
        if ids is self.ver_ids or ids == self.ver_ids:
            return self._apply(values, expired)
        return self._apply_by_id(values, ids, expired)

    def _apply(self, available_mw: Floats, expired: bool) -> Redispatch:
        missing_ver_ids: tuple[str, ...] = ()
        finite = np.isfinite(available_mw)
        if 0 in finite.tobytes():  # A fraction of the time of `not finite.all()`.
            available_mw = np.where(finite, available_mw, self.scheduled_mw)
            complete = np.atleast_2d(finite).all(axis=0)
            missing_ver_ids = tuple(self.ver_ids[ver] for ver in np.flatnonzero(~complete))
        accepted_mw = np.minimum(available_mw, self.ceiling_mw)
        clipped_mw = np.maximum(accepted_mw, self.floor_mw)
        above_mw = np.maximum(clipped_mw, self.scheduled_mw)
        fall_and_rise_mw = np.concatenate(
            (above_mw - clipped_mw, above_mw - self.scheduled_mw), axis=-1
        )
        return Redispatch(
            self.clearing_id,
            self.period,
            self.generator_ids,
            self.generator_mw + (self.gain @ fall_and_rise_mw.T).T,
            self.ver_ids,
            accepted_mw,
            available_mw - accepted_mw,
            clipped_mw - accepted_mw,
            not self.secure,
            expired,
            missing_ver_ids,
        )

    def _apply_by_id(self, values: Floats, ver_ids: tuple[str, ...], expired: bool) -> Redispatch:
        match = _match(self.ver_ids, ver_ids)
        answer = self._apply(_pick(values, match.in_query, math.nan), expired)
        return replace(
            answer,
            ver_ids=ver_ids,
            accepted_mw=_pick(answer.accepted_mw, match.in_policy, 0.0),
            curtailed_mw=_pick(answer.curtailed_mw, match.in_policy, 0.0),
            shortfall_mw=_pick(answer.shortfall_mw, match.in_policy, 0.0),
            unknown_ver_ids=match.unknown_ver_ids,
        )


def read_telemetry(available_mw: Any) -> tuple[Floats, tuple[str, ...] | None]:
    """The values, and their VER ids if they carry any."""
    # Whatever has keys is labelled, pandas' objects too: their order must not be trusted.
    labels = tuple(available_mw.keys()) if hasattr(available_mw, "keys") else None
    try:
        if labels is not None and isinstance(available_mw, Mapping):
            return _numbers(list(available_mw.values())).T, labels
        return _numbers(available_mw), labels
    except (TypeError, ValueError) as error:
        raise InvalidInputError([Fault("available_mw", f"must hold numbers: {error}")]) from None


def _numbers(values: Any) -> Floats:
    """NaN for what is masked, or missing to pandas."""
    if hasattr(values, "filled"):
        values = values.astype(float).filled(math.nan)
    try:
        return np.asarray(values, float)
    except TypeError:
        import pandas as pd

        cells = np.array(values, object)
        return np.where(pd.isna(cells), math.nan, cells).astype(float)


class _Match(NamedTuple):
    """Where each VER of one list stands in the other; -1 where it does not."""

    in_query: NDArray[np.intp]
    in_policy: NDArray[np.intp]
    unknown_ver_ids: tuple[str, ...]


@functools.lru_cache(maxsize=64)
def _match(policy_ids: tuple[str, ...], query_ids: tuple[str, ...]) -> _Match:
    in_policy = {ver: place for place, ver in enumerate(policy_ids)}
    in_query = {ver: place for place, ver in enumerate(query_ids)}
    if len(in_query) < len(query_ids):
        raise InvalidInputError(
            Fault(f"ver_ids[{place}]", f"VER {ver!r} is named more than once")
            for place, ver in enumerate(query_ids)
            if in_query[ver] != place
        )
    return _Match(
        np.array([in_query.get(ver, -1) for ver in policy_ids], np.intp),
        np.array([in_policy.get(ver, -1) for ver in query_ids], np.intp),
        tuple(ver for ver in query_ids if ver not in in_policy),
    )


def _pick(values: Floats, places: NDArray[np.intp], absent: float) -> Floats:
    padded = np.empty((*values.shape[:-1], values.shape[-1] + 1))
    padded[..., :-1], padded[..., -1] = values, absent
    return padded.take(places, axis=-1)


def _read_only(values: Sequence[float]) -> Floats:
    array = np.array(values, float)
    array.flags.writeable = False
    return array


def _matrix(message: policy_pb2.Matrix, shape: tuple[int, int]) -> "sparse.csr_array[np.float64]":
    places = np.array(message.row_index, np.int32), np.array(message.column_index, np.int32)
    matrix = sparse.csr_array((np.array(message.values, np.float64), places), shape=shape)
    matrix.data.flags.writeable = False
    return matrix
