"""The tables that hold a request, derived from its descriptors so that no field is missed.

Each list of messages is a table with a row per item, whose first fields identify the item. All
other fields are rows of the table `settings`. An item's own lists go in tables named after its
table: series of numbers or curves in `<table>_by_period`, and other lists in `<table>_<field>`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from itertools import takewhile
from typing import Any

from google.protobuf.descriptor import FieldDescriptor

from flexclear.v1.request_pb2 import ClearRequest

SETTINGS = "settings"
# Marks a group of settings that is there but holds nothing.
EMPTY = "{}"
PERIOD = "period"
# Stands for the period in the row of a curve that is a series of one value.
ALL_PERIODS = "all"
_BY_PERIOD = "_by_period"
_GROUPS = ("case", "bids", "options")
# Fields whose default of 0 would hide a cell that was left blank by mistake.
_REQUIRED = {"bus", "from_bus", "to_bus", "reactance_pu", "max_mw", "up_to_mw", "price"}
_REQUIRED |= {"max_charge_mw", "max_discharge_mw", "max_mwh", "line_id"}


@dataclass(frozen=True)
class Field:
    """A value or a list, some messages down from a request or an item."""

    path: tuple[str, ...]
    descriptor: Any

    @cached_property
    def name(self) -> str:
        return "_".join(self.path[1:] if self.path[0] in _GROUPS else self.path)

    @property
    def is_text(self) -> bool:
        return bool(self.descriptor.type == FieldDescriptor.TYPE_STRING)

    @property
    def is_list(self) -> bool:
        return bool(self.descriptor.is_repeated)

    @property
    def is_table(self) -> bool:
        return self.is_list and self.descriptor.message_type is not None

    @property
    def is_series(self) -> bool:
        return self.is_list and not self.is_table and not self.is_text

    @property
    def is_required(self) -> bool:
        return self.name in _REQUIRED and not (self.is_list or self.descriptor.has_presence)

    def holder(self, message: Any) -> Any:
        return reduce(getattr, self.path[:-1], message)

    def get(self, message: Any) -> Any:
        return getattr(self.holder(message), self.path[-1])

    def choices(self) -> dict[str, int]:
        """An enum's values, spelt as on the command line."""
        prefix = self.descriptor.enum_type.name.upper() + "_"
        return {
            value.name.removeprefix(prefix).lower().replace("_", "-"): value.number
            for value in self.descriptor.enum_type.values
        }


@dataclass(frozen=True)
class Items:
    """A list of messages."""

    field: Field
    # A series has a column here too, for when it is one value.
    columns: tuple[Field, ...]
    # Lists of messages within an item, such as a curve's blocks.
    parts: tuple["Items", ...]
    # Series of curves within an item, such as `cost_by_period`.
    curves: tuple["Items", ...]

    @property
    def name(self) -> str:
        return self.field.name

    @cached_property
    def keys(self) -> list[Field]:
        """The columns that identify an item: one id, or two for an offer to a reserve product."""
        first, *rest = self.columns
        return [first, *takewhile(lambda column: column.name.endswith("_id"), rest)]

    @property
    def series(self) -> list[Field]:
        return [column for column in self.columns if column.is_series]

    @property
    def id_list(self) -> Field | None:
        """A list of ids takes a row for each, under the item's id."""
        return next((each for each in self.columns if each.is_list and each.is_text), None)

    @property
    def by_period(self) -> str:
        return self.name + _BY_PERIOD

    def table_of(self, part: "Items") -> str:
        return f"{self.name}_{part.name}"

    def name_of(self, inner: "Field | Items") -> str:
        """A field of a series of curves is named as that of the single curve: `cost_linear`."""
        return f"{self.name.removesuffix(_BY_PERIOD)}_{inner.name}"

    def blocks_of(self, curves: "Items") -> str:
        """A series of curves shares the single curve's table of blocks, with `period` filled in."""
        return f"{self.name}_{curves.name_of(curves.parts[0])}"


def _fields(message: Any, path: tuple[str, ...] = ()) -> Iterator[Field]:
    for field in message.fields:
        inner = field.message_type
        if inner is None or field.is_repeated or inner.full_name == "google.protobuf.Timestamp":
            yield Field((*path, field.name), field)
        else:
            yield from _fields(inner, (*path, field.name))


def _items(field: Field) -> Items:
    fields = list(_fields(field.descriptor.message_type))
    inner = [_items(each) for each in fields if each.is_table]
    return Items(
        field,
        columns=tuple(each for each in fields if not each.is_table),
        parts=tuple(each for each in inner if not each.name.endswith(_BY_PERIOD)),
        curves=tuple(each for each in inner if each.name.endswith(_BY_PERIOD)),
    )


@cache
def settings() -> list[Field]:
    return [field for field in _fields(ClearRequest.DESCRIPTOR) if not field.is_table]


@cache
def lists() -> list[Items]:
    return [_items(field) for field in _fields(ClearRequest.DESCRIPTOR) if field.is_table]


@cache
def groups() -> dict[str, tuple[str, ...]]:
    """The paths of the messages that hold settings and lists, by their names."""
    paths = (field.path[:-1] for field in _fields(ClearRequest.DESCRIPTOR))
    return {path[-1]: path for path in paths if path}


@dataclass(frozen=True)
class Header:
    columns: list[str]
    required: list[str]


@cache
def tables() -> dict[str, Header]:
    """Every table by its name, the main tables first."""
    main = {SETTINGS: Header(["setting", "value"], ["setting", "value"])}
    details = {}
    for items in lists():
        keys = _names(items.keys)
        main[items.name] = Header(_names(items.columns), keys + _required(items))
        by_period = _names(items.series)
        by_period += [curves.name_of(each) for curves in items.curves for each in curves.columns]
        if by_period:
            details[items.by_period] = Header([*keys, PERIOD, *by_period], [*keys, PERIOD])
        for part in items.parts:
            details[items.table_of(part)] = Header(
                keys + _names(part.columns), keys + _required(part)
            )
        for curves in items.curves:
            details[items.blocks_of(curves)].columns.append(PERIOD)
    return main | details


def _names(fields: Iterable[Field]) -> list[str]:
    return [field.name for field in fields]


def _required(items: Items) -> list[str]:
    return [column.name for column in items.columns if column.is_required]


@cache
def text_columns() -> frozenset[str]:
    every = (each for items in lists() for each in (items, *items.parts))
    return frozenset(column.name for each in every for column in each.columns if column.is_text)
