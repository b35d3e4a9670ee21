"""PyPSA's components one by one, with a record of what is read, so that the rest can be noted."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from flexclear.formats._imported import Log, some
from flexclear.formats._wind import Floats

# Attributes that have no bearing on a DC dispatch, or that PyPSA folds into others.
_NO_MATTER = {"name", "type", "carrier", "control", "length", "num_parallel", "terrain_factor"}
_NO_MATTER |= {"x", "r", "g", "b", "q_set", "tap_ratio", "tap_side", "tap_position", "active"}
_NO_MATTER |= {"v_nom", "v_mag_pu_set", "v_mag_pu_min", "v_mag_pu_max", "unit", "model"}


def place_of(path: str, log: Log) -> str:
    """The file and row of a part of the network, if it was read from tables."""
    return log.places.get(path, path)


class Item:
    """One active component."""

    def __init__(self, component: Any, item_id: str, row: dict[str, Any], log: Log) -> None:
        self.id, self.log = item_id, log
        self._path = f"network.{component.list_name}, {item_id}"
        self.place = place_of(self._path, log)
        self.row, self.read = row, set(_NO_MATTER)
        self._varying, self._defaults = component.dynamic, component.defaults

    def series(self, name: str) -> Any:
        """One value, or one for each snapshot."""
        self.read.add(name)
        varying = self._varying.get(name, {})
        values = varying[self.id].to_numpy() if self.id in varying else np.array([self.row[name]])
        if self.id in varying and np.isnan(values).any():
            self._refuse_gaps(name, varying.index[np.isnan(values)])
        return values[:1] if np.all(values == values[0]) or np.all(values != values) else values

    def _refuse_gaps(self, name: str, snapshots: Any) -> None:
        """NaN stands for no value only in the attributes that have it as their default."""
        if not np.isnan(self._defaults.default[name]):
            place = self.log.places.get(f"{self._path}, {name}, {snapshots[0]}")
            cause = f"is blank, but {name} needs a value in the snapshots {some(snapshots)}"
            self.log.fault(place or f"{self.place}, {name}", cause)

    def value(self, name: str) -> Any:
        values = self.series(name).tolist()
        if len(values) > 1:
            self.fault(name, "varies with time, which a request cannot state")
        return values[0]

    def capacity(self, name: str) -> float:
        """`p_nom` or its like. A market builds nothing, so only a fixed expansion counts."""
        if self.value(f"{name}_extendable"):
            if not np.isnan(built := self.value(f"{name}_set")):
                self.read.add(name)
                return float(built)
            text = f"Nothing is built, so {name}_extendable is left out and {name} holds, for"
            self.log.mention(text, self.id)
        return float(self.value(name))

    def per_unit(self, name: str, capacity: float) -> Floats:
        """A series of shares of a capacity. A share of 0 is 0 even of an infinite one."""
        shares = self.series(name)
        return np.asarray(shares * np.where(shares == 0, 0, capacity) + 0.0, float)

    def power_range_mw(self, capacity_mw: float) -> tuple[Floats, Floats]:
        """The least and the most power, both of which are `p_set` wherever that is given."""
        low_mw, high_mw = (self.per_unit(f"p_{end}_pu", capacity_mw) for end in ("min", "max"))
        set_mw = self.series("p_set")
        if np.any((set_mw != 0) & ((set_mw < low_mw) | (set_mw > high_mw))):
            self.log.mention("p_set holds, though PyPSA finds it outside the limits, of", self.id)
        return np.where(np.isnan(set_mw), low_mw, set_mw), np.where(
            np.isnan(set_mw), high_mw, set_mw
        )

    def fault(self, name: str, cause: str) -> None:
        self.log.fault(f"{self.place}, {name}", cause)


def active(network: Any, name: str, log: Log) -> Iterator[Item]:
    """When the last has been taken, every attribute that is set but was not read is noted."""
    component = network.components[name]
    table = component.static
    if "active" in table:
        log.note_each(f"Left out inactive {name}", table.index[~table.active.astype(bool)])
        table = table[table.active.astype(bool)]
    given = _given(component, table)
    unread: set[str] = set()
    for item_id, row in table.to_dict("index").items():
        item = Item(component, item_id, row, log)
        yield item
        unread |= {column for column, ids in given.items() if item_id in ids} - item.read
    if unread:
        log.note(f"Left out these attributes of {name}: {', '.join(sorted(unread))}.")


def _given(component: Any, table: Any) -> dict[str, set[str]]:
    """By attribute, the items that depart from its default. The user's own columns have none."""
    defaults = component.defaults
    results = set(defaults.index[~defaults.status.str.startswith("Input")])
    given = {}
    for column in dict.fromkeys([*table.columns, *component.dynamic]):
        if column in results or column in _NO_MATTER:
            continue
        ids = set(component.dynamic.get(column, ()))
        if column in table:
            default = defaults.default.get(column, "")
            ids.update(table.index[table[column].notna() & (table[column] != default)])
        if ids:
            given[column] = ids
    return given
