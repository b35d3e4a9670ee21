"""The tables that hold a request, derived from its descriptors so that no field is missed.

Each list of messages is a table with a row per item, whose first field is the item's id. All other
fields are rows of the table `settings`. An item's own lists go in tables named after its table:
series in `<table>_by_period`, and blocks in `<table>_<field>`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import Any

from google.protobuf.descriptor import FieldDescriptor

from flexclear.v1.request_pb2 import ClearRequest

SETTINGS = "settings"
# Marks a group of settings that is there but holds nothing.
EMPTY = "{}"
_GROUPS = ("case", "bids", "options")
# Fields whose default of 0 would hide a cell that was left blank by mistake.
REQUIRED = {"bus", "from_bus", "to_bus", "reactance_pu", "max_mw", "up_to_mw", "price"}
REQUIRED |= {"max_charge_mw", "max_discharge_mw", "max_mwh"}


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
    # The first holds the id. A series has a column for when it is one value.
    columns: tuple[Field, ...]
    # Lists of messages within an item.
    parts: tuple["Items", ...]

    @property
    def name(self) -> str:
        return self.field.name

    @property
    def id_column(self) -> str:
        return self.columns[0].name

    @property
    def series(self) -> list[Field]:
        return [column for column in self.columns if column.is_series]

    @property
    def id_list(self) -> Field | None:
        """A list of ids takes a row for each, under the item's id."""
        return next((each for each in self.columns if each.is_list and each.is_text), None)

    @property
    def by_period(self) -> str:
        return f"{self.name}_by_period"

    def table_of(self, part: "Items") -> str:
        return f"{self.name}_{part.name}"


def _fields(message: Any, path: tuple[str, ...] = ()) -> Iterator[Field]:
    for field in message.fields:
        inner = field.message_type
        if inner is None or field.is_repeated or inner.full_name == "google.protobuf.Timestamp":
            yield Field((*path, field.name), field)
        else:
            yield from _fields(inner, (*path, field.name))


def _items(field: Field) -> Items:
    fields = list(_fields(field.descriptor.message_type))
    parts = tuple(_items(each) for each in fields if each.is_table)
    return Items(field, tuple(each for each in fields if not each.is_table), parts)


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


@cache
def headers() -> dict[str, list[str]]:
    """Every table's columns, the main tables first."""
    tables = {SETTINGS: ["setting", "value"]}
    tables |= {items.name: [column.name for column in items.columns] for items in lists()}
    for items in lists():
        if items.series:
            series = [column.name for column in items.series]
            tables[items.by_period] = [items.id_column, "period", *series]
        for part in items.parts:
            tables[items.table_of(part)] = [items.id_column, *(each.name for each in part.columns)]
    return tables


@cache
def text_columns() -> frozenset[str]:
    return frozenset(each.name for items in lists() for each in items.columns if each.is_text)
