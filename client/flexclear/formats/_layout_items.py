"""One list of a request, such as its lines, from its main table and the tables of its details."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.timestamp_pb2 import Timestamp

from flexclear.formats._adjust import read_start_time
from flexclear.formats._by_period import ByPeriod
from flexclear.formats._cells import key, to_id, to_truth
from flexclear.formats._imported import Log, quoted
from flexclear.formats._layout import PERIOD, Field, Items
from flexclear.formats._table import Row, Table
from flexclear.v1.bids_pb2 import Curve
from flexclear.v1.request_pb2 import ClearRequest


@dataclass(eq=False)
class _Item:
    message: Any
    # Its ids, as a fault quotes them.
    name: str
    # Its path in the request, such as `case.lines[3]`.
    path: str
    row: Row


def read_items(request: ClearRequest, items: Items, tables: dict[str, Table], log: Log) -> None:
    reader = _Reader(items, tables, log, log.options.periods or request.case.periods)
    reader.read_main_table(request)
    reader.read_parts()
    if items.series:
        reader.read_series()
    for curves in items.curves:
        reader.read_curves(curves)


class _Reader:
    def __init__(self, items: Items, tables: dict[str, Table], log: Log, periods: int) -> None:
        self._items, self._tables, self._log, self._periods = items, tables, log, periods
        self._found: dict[tuple[str, ...], _Item] = {}

    def read_main_table(self, request: ClearRequest) -> None:
        items = self._items
        target = items.field.get(request)
        for ids, row in self._identified(items.name):
            if (item := self._found.get(ids)) is None:
                path = f"{'.'.join(items.field.path)}[{len(target)}]"
                self._log.places[path] = row.place
                item = self._found[ids] = _Item(target.add(), _name(ids), path, row)
                _fill(item.message, items, row)
            elif items.id_list:
                self._add_member(item, row)
            else:
                row.fault(items.keys[0].name, f"repeats {item.name} from row {item.row.index}")

    def _add_member(self, item: _Item, row: Row) -> None:
        """The item's other cells may stand in any of its rows, or be the same in several."""
        for field in self._items.columns:
            if field is self._items.id_list or _is_unset(item.message, field):
                set_field(item.message, field, row, field.name)
            elif (value := row.read(field.name, _parser(field, row.table))) is not None and (
                field.get(item.message) != ([value] if field.is_list else value)
            ):
                row.fault(field.name, f"differs from an earlier row of {item.name}")

    def read_parts(self) -> None:
        for part in self._items.parts:
            for item, row in self._details(self._items.table_of(part)):
                if row.is_blank(PERIOD):
                    _fill(part.field.get(item.message).add(), part, row)

    def read_series(self) -> None:
        name = self._items.by_period
        series: dict[_Item, ByPeriod] = {}
        for item, row in self._details(name):
            series.setdefault(item, ByPeriod(item.name)).add(row)
        for item, periods in series.items():
            periods.check_lone_row(self._periods)
            for field in self._items.series:
                values = periods.values(field.name, _parser(field, self._tables[name]))
                if not field.get(item.message):
                    self._log.places[f"{item.path}.{field.name}"] = periods.place
                elif values:
                    item.row.fault(field.name, f"is given in {name} too; leave one blank")
                field.get(item.message).extend(values)

    def read_curves(self, curves: Items) -> None:
        """A period has a curve if it has any of the curve's cells, or a block."""
        (blocks,) = curves.parts
        series: dict[_Item, ByPeriod] = {}
        found: dict[_Item, dict[int | None, Curve]] = defaultdict(lambda: defaultdict(Curve))
        for item, row in self._details(self._items.by_period):
            if not all(row.is_blank(curves.name_of(field)) for field in curves.columns):
                period = series.setdefault(item, ByPeriod(item.name)).add(row)
                for field in curves.columns:
                    set_field(found[item][period], field, row, curves.name_of(field))
        for item, row in self._details(self._items.blocks_of(curves)):
            if not row.is_blank(PERIOD):
                period = series.setdefault(item, ByPeriod(item.name)).add(row, may_repeat=True)
                _fill(found[item][period].blocks.add(), blocks, row)
        for item, periods in series.items():
            periods.check_lone_row(self._periods)
            self._log.places[f"{item.path}.{curves.name}"] = periods.place
            curves.field.get(item.message).extend(found[item][each] for each in periods.in_order())

    def _identified(self, table: str) -> Iterator[tuple[tuple[str, ...], Row]]:
        for row in self._tables.get(table, ()):
            ids = tuple(row.id(column.name) for column in self._items.keys)
            if all(ids):
                yield ids, row

    def _details(self, table: str) -> Iterator[tuple[_Item, Row]]:
        for ids, row in self._identified(table):
            if ids in self._found:
                yield self._found[ids], row
            else:
                row.fault(self._items.keys[0].name, f"{_name(ids)} is not in {self._items.name}")


def _name(ids: tuple[str, ...]) -> str:
    return " with ".join(map(quoted, ids))


def _is_unset(message: Any, field: Field) -> bool:
    return all(each is not field.descriptor for each, _ in field.holder(message).ListFields())


def _fill(item: Any, items: Items, row: Row) -> None:
    for field in items.columns:
        set_field(item, field, row, field.name)


def set_field(message: Any, field: Field, row: Row, column: str) -> None:
    """Set a field, or add to a list, from a cell. A blank cell leaves it as it is."""
    value = row.read(column, _parser(field, row.table), required=field.is_required)
    if value is None:
        return
    if field.is_list:
        field.get(message).append(value)
    elif isinstance(value, Timestamp):
        field.get(message).CopyFrom(value)
    else:
        setattr(field.holder(message), field.path[-1], value)


def _parser(field: Field, table: Table) -> Callable[[Any], Any]:
    match field.descriptor.type:
        case FieldDescriptor.TYPE_STRING:
            return to_id
        case FieldDescriptor.TYPE_DOUBLE:
            return table.to_number
        case FieldDescriptor.TYPE_BOOL:
            return to_truth
        case FieldDescriptor.TYPE_ENUM:
            return partial(_choice, field)
        case FieldDescriptor.TYPE_MESSAGE:
            return partial(_timestamp, table.log)
        case _:
            return partial(_whole, table)


def _whole(table: Table, cell: object) -> int:
    number = table.to_number(cell)
    if not number.is_integer() or abs(number) >= 2**31:
        raise ValueError(f"must be a whole number within 32 bits, not {quoted(cell)}")
    return int(number)


def _choice(field: Field, cell: object) -> int:
    choices = field.choices()
    for name, number in choices.items():
        if key(cell) in (key(name), key(field.descriptor.enum_type.name + name)):
            return number
    raise ValueError(f"must be one of {', '.join(list(choices)[1:])}, not {quoted(cell)}")


def _timestamp(log: Log, cell: object) -> Timestamp:
    timestamp = Timestamp()
    # Only the standard form keeps nanoseconds.
    if str(cell).endswith("Z"):
        with suppress(ValueError):
            timestamp.FromJsonString(str(cell))
            return timestamp
    timestamp.FromDatetime(read_start_time(cell, log))
    return timestamp
