"""From the fields of many messages to one array."""

from collections.abc import Iterable, Sequence

import numpy as np
from google.protobuf.message import Message

from flexclear_server.arrays import Floats, Ints


def positions(ids: Iterable[str]) -> dict[str, int]:
    return {name: index for index, name in enumerate(ids)}


def indices(position: dict[str, int], ids: Iterable[str]) -> Ints:
    return np.array([position[name] for name in ids], np.intp)


def optional_values(items: Iterable[Message], field: str, unset: float) -> Floats:
    return np.array([getattr(item, field) if item.HasField(field) else unset for item in items])


def by_period(series: Sequence[Sequence[float]], periods: int) -> Floats:
    """By period and item, from each item's series."""
    rows = [values[:] if len(values) == periods else [values[0]] * periods for values in series]
    return np.array(rows, float).reshape(-1, periods).T.copy()
