"""Adding and changing a request's items and settings, under the names of the workbook's columns."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import pandas as pd

from flexclear._notebook.values import as_id, as_number, is_blank, is_many, set_curve, set_field
from flexclear.formats import _layout as layout
from flexclear.formats._cells import key
from flexclear.formats._imported import Log, hint, quoted
from flexclear.formats._layout import Field, Items
from flexclear.v1.request_pb2 import ClearRequest

Setter = Callable[[Any, Any], None]

# Prices that may be given with the item itself: the table and the curve that each goes to.
_COST = {"cost": ("energy_offers", "cost")}
_RANGE_BIDS = {f"{way}_bid": ("flexibility_bids", way) for way in ("up", "down")}
_RESERVE_OFFERS = {f"reserve_{way}_offer": ("reserve_offers", way) for way in ("up", "down")}
_PRICES = {
    "generators": _COST | _RESERVE_OFFERS,
    "storage": _COST | _RESERVE_OFFERS,
    "vers": _COST | _RANGE_BIDS,
    "portfolios": _RANGE_BIDS,
    "loads": {"bid": ("demand_bids", "benefit")},
}
_TERMS = ("constant", "linear", "quadratic")
# By spelling alone, PyPSA's bus0 would be taken for to_bus.
_PYPSA_NAMES = {
    "bus0": "from_bus",
    "bus1": "to_bus",
    "s_nom": "limit_mw",
    "p_nom": "max_mw",
    "p_set": "demand_mw",
    "marginal_cost": "cost",
}


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    known = list(known)
    meant = own if (own := _PYPSA_NAMES.get(str(name), "")) in known else str(name)
    return f"is no {kind}{hint(meant, known) or '.'} These are accepted: {', '.join(known)}"


class Editor:
    """Changes `request` in place, and logs each fault as `table['id'].column`."""

    def __init__(self, request: ClearRequest, log: Log) -> None:
        self._request, self._log = request, log
        self._tables = {items.name: items for items in layout.lists()}
        self._indices: dict[str, dict[tuple[str, ...], Any]] = {}

    def settings(self, values: Mapping[str, Any]) -> None:
        fields = {field.name.removeprefix("penalties_"): field for field in layout.settings()}
        for name, value in values.items():
            if field := fields.get(name.removeprefix("penalties_")):
                with self._faults_at(name):
                    self._set_field(field, self._request, value)
            else:
                self._log.fault(name, unknown("setting", name, fields))

    def items(self, table: str, ids: Any, columns: Mapping[str, Any], *, are_new: bool) -> None:
        if table not in self._tables:
            self._log.refuse(str(table), unknown("table", table, self._tables))
        items = self._tables[table]
        setters, id_column = self._setters(items), items.keys[0].name
        if isinstance(ids, pd.DataFrame):
            ids, columns = self._from_frame(ids, id_column, columns, setters)
        for name in columns:
            if name not in setters:
                self._log.fault(f"{table}.{name}", unknown("column", name, setters))
        self._log.check()
        required = [each.name for each in items.columns if each.is_required and are_new]
        for name in (*required, *(each.name for each in items.keys[1:])):
            if name not in columns:
                self._log.fault(f"{table}.{name}", "is required")
        rows = self._rows(table, ids, columns)
        self._log.check()
        for item_id, row in rows:
            place, item = f"{table}[{quoted(item_id)}]", None
            with self._faults_at(place):
                keys = (item_id, *(as_id(row[each.name]) for each in items.keys[1:]))
                if are_new == (keys in self._index(items)):
                    raise ValueError("exists already" if are_new else "does not exist")
                item = self._item(items, keys)
            # In the order of `setters`, so that a curve is set before its single terms.
            for name in (name for name in setters if name in row and item is not None):
                with self._faults_at(f"{place}.{name}"):
                    setters[name](item, row[name])

    def _from_frame(
        self, frame: pd.DataFrame, id_column: str, more: Mapping[str, Any], known: Iterable[str]
    ) -> tuple[list[Any], dict[str, Any]]:
        """The ids, from their column or else the index, and the other columns."""
        names = {key(name): name for name in (id_column, *known)}
        if key(id_column) not in map(key, frame.columns):
            names["name"] = id_column
        columns: dict[str, Any] = {}
        for title, values in frame.items():
            if (name := names.get(key(title), str(title))) in columns:
                self._log.fault(name, "heads two columns of the frame")
            columns[name] = values.tolist()
        return columns.pop(id_column, frame.index.tolist()), {**columns, **more}

    def _rows(
        self, table: str, ids: Any, columns: Mapping[str, Any]
    ) -> list[tuple[str, dict[str, Any]]]:
        """Each item's id and its own values."""
        rows: list[tuple[str, dict[str, Any]]] = []
        with self._faults_at(f"{table}.id"):
            rows = [(as_id(each), {}) for each in (ids if is_many(ids) else [ids])]
        names = [item_id for item_id, _ in rows]
        for name, value in columns.items() if rows else ():
            with self._faults_at(f"{table}.{name}"):
                is_own = not is_many(ids) and not isinstance(value, pd.DataFrame)
                values = [value] if is_own else _spread(value, names)
                for (_, row), own in zip(rows, values, strict=True):
                    row[name] = own
        return rows

    def _setters(self, items: Items) -> dict[str, Setter]:
        """By column name, what puts a value into an item."""
        setters: dict[str, Setter] = {
            field.name: partial(self._set_field, field) for field in items.columns[1:]
        }
        if items.name == "interfaces":
            setters["terms"] = _set_interface_terms
        own_curves = (series.name.removesuffix("_by_period") for series in items.curves)
        curves = {name: (items.name, name) for name in own_curves} | _PRICES.get(items.name, {})
        for name, (table, curve) in curves.items():
            for term in ("", *_TERMS):
                column = f"{name}_{term}" if term else name
                setters.pop(column, None)
                setters[column] = partial(self._set_price, items, self._tables[table], curve, term)
        return setters

    def _set_field(self, field: Field, message: Any, value: Any) -> None:
        set_field(message, field, value, self._request.case, self._log)

    def _set_price(
        self, items: Items, bids: Items, curve: str, term: str, item: Any, value: Any
    ) -> None:
        """Sets a whole curve, or one `term` of it, in the item's row of the table `bids`."""
        keys = tuple(field.get(item) for field in items.keys)
        if is_blank(value) and keys not in self._index(bids):
            return
        bid = self._item(bids, keys)
        if not term:
            set_curve(bid, curve, value, self._request.case, self._log)
        elif not is_blank(value):
            for each in getattr(bid, f"{curve}_by_period") or [getattr(bid, curve)]:
                setattr(each, term, as_number(value))
        # An empty bid is not the same as none: it would make a load worth nothing to serve.
        if bids is not items and len(bid.ListFields()) == len(keys):
            bids.field.get(self._request).remove(self._index(bids).pop(keys))

    def _index(self, items: Items) -> dict[tuple[str, ...], Any]:
        if items.name not in self._indices:
            self._indices[items.name] = {
                tuple(field.get(item) for field in items.keys): item
                for item in items.field.get(self._request)
            }
        return self._indices[items.name]

    def _item(self, items: Items, keys: tuple[str, ...]) -> Any:
        """The item with these keys, which is added if there is none."""
        index = self._index(items)
        if keys not in index:
            names = (field.name for field in items.keys)
            index[keys] = items.field.get(self._request).add(**dict(zip(names, keys, strict=True)))
        return index[keys]

    @contextmanager
    def _faults_at(self, place: str) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            self._log.fault(place, str(error))


def _spread(value: Any, ids: list[str]) -> list[Any]:
    """One value for each id: the same for all, or by position, or by label."""
    if not is_many(value):
        return [value] * len(ids)
    if not hasattr(value, "items"):
        if len(values := list(value)) != len(ids):
            raise ValueError(f"has {len(values)} values for {len(ids)} ids")
        return values
    by_id = {as_id(label): each for label, each in value.items()}
    if missing := [item_id for item_id in ids if item_id not in by_id]:
        label = "column" if isinstance(value, pd.DataFrame) else "label"
        raise ValueError(f"is read by id, but has no {label} {quoted(missing[0])}")
    return [by_id[item_id] for item_id in ids]


def _set_interface_terms(interface: Any, weights: Any) -> None:
    if not is_many(weights):
        raise ValueError("must be a list of line ids, or a dict from line id to weight")
    pairs = weights.items() if hasattr(weights, "items") else ((line, 1) for line in weights)
    del interface.terms[:]
    for line, weight in pairs:
        interface.terms.add(line_id=as_id(line), weight=as_number(weight))
