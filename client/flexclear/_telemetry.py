"""Measurements as callers give them (vectors, batches, mappings, frames), in a policy's order."""

import functools
import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from flexclear.faults import Fault, InvalidInputError

Floats = NDArray[np.float64]
Telemetry = ArrayLike | Mapping[str, float | None]


class Quantity(NamedTuple):
    """What is measured, and the arguments that carry it, for error messages."""

    item: str
    values_field: str
    ids_field: str


VER_OUTPUT = Quantity("VER", "available_mw", "ver_ids")
ZONE_DEMAND = Quantity("zone", "zone_demand_mw", "zone_ids")


class Order(NamedTuple):
    """Where each id of a query stands in a policy, and the reverse; -1 where it does not."""

    query_ids: tuple[str, ...]
    in_query: NDArray[np.intp]
    in_policy: NDArray[np.intp]
    unknown_ids: tuple[str, ...]

    def to_policy(self, values: Floats) -> Floats:
        return _pick(values, self.in_query, math.nan)

    def to_query(self, values: Floats) -> Floats:
        return _pick(values, self.in_policy, 0.0)


def read_telemetry(
    given: Any, quantity: Quantity = VER_OUTPUT
) -> tuple[Floats, tuple[str, ...] | None]:
    """The values, and their ids if they carry any."""
    # Whatever has keys is labelled, pandas' objects too: their order must not be trusted.
    labels = tuple(given.keys()) if hasattr(given, "keys") else None
    try:
        if labels is not None and isinstance(given, Mapping):
            return _numbers(list(given.values())).T, labels
        return _numbers(given), labels
    except (TypeError, ValueError) as error:
        fault = Fault(quantity.values_field, f"must hold numbers: {error}")
        raise InvalidInputError([fault]) from None


def in_policy_order(
    given: Telemetry, ids: Sequence[str] | None, policy_ids: tuple[str, ...], quantity: Quantity
) -> tuple[Floats, Order | None]:
    """A value for each of `policy_ids`, NaN where absent, and the query's order if it differs."""
    values, labels = read_telemetry(given, quantity)
    ids = labels if labels is not None else policy_ids if ids is None else tuple(ids)
    if values.ndim not in (1, 2) or values.shape[-1] != len(ids):
        problem = (
            f"needs one value for each of {len(ids)} {quantity.item}s, but has shape {values.shape}"
        )
        raise InvalidInputError([Fault(quantity.values_field, problem)])
    if ids is policy_ids or ids == policy_ids:
        return values, None
    order = _order(policy_ids, ids, quantity)
    return order.to_policy(values), order


def fill_gaps(
    values: Floats, planned: Floats, ids: tuple[str, ...]
) -> tuple[Floats, tuple[str, ...]]:
    """`values` with the planned value in place of each that is not finite, and the ids of those."""
    finite = np.isfinite(values)
    if 0 not in finite.tobytes():  # This takes a fraction of the time of `finite.all()`.
        return values, ()
    complete = np.atleast_2d(finite).all(axis=0)
    return np.where(finite, values, planned), tuple(ids[at] for at in np.flatnonzero(~complete))


def _numbers(values: Any) -> Floats:
    """NaN for what is masked, or missing to pandas."""
    if hasattr(values, "filled"):
        values = values.astype(float).filled(math.nan)
    try:
        return np.asarray(values, float)
    except TypeError:
        # A caller who holds one of pandas' missing values has already imported pandas.
        if (pandas := sys.modules.get("pandas")) is None:
            raise
        cells = np.array(values, object)
        return np.where(pandas.isna(cells), math.nan, cells).astype(float)


@functools.lru_cache(maxsize=64)
def _order(policy_ids: tuple[str, ...], query_ids: tuple[str, ...], quantity: Quantity) -> Order:
    in_policy = {name: place for place, name in enumerate(policy_ids)}
    in_query = {name: place for place, name in enumerate(query_ids)}
    if len(in_query) < len(query_ids):
        raise InvalidInputError(
            Fault(
                f"{quantity.ids_field}[{place}]",
                f"{quantity.item} {name!r} is named more than once",
            )
            for place, name in enumerate(query_ids)
            if in_query[name] != place
        )
    return Order(
        query_ids,
        np.array([in_query.get(name, -1) for name in policy_ids], np.intp),
        np.array([in_policy.get(name, -1) for name in query_ids], np.intp),
        tuple(name for name in query_ids if name not in in_policy),
    )


def _pick(values: Floats, places: NDArray[np.intp], absent: float) -> Floats:
    padded = np.empty((*values.shape[:-1], values.shape[-1] + 1))
    padded[..., :-1], padded[..., -1] = values, absent
    return padded.take(places, axis=-1)
