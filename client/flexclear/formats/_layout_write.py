"""A request as its tables."""

from collections import Counter
from collections.abc import Iterator
from functools import reduce
from itertools import zip_longest
from typing import Any

from google.protobuf.timestamp_pb2 import Timestamp

from flexclear._spreadsheet import FORMULA_SIGNS, Grid, escaped
from flexclear.faults import Fault, InvalidInputError
from flexclear.formats import _layout as layout
from flexclear.formats._cells import heads_totals, to_id, trim
from flexclear.formats._imported import quoted
from flexclear.formats._layout import Field, Items
from flexclear.v1.request_pb2 import ClearRequest

# Here 0 stands for a default of 1, which a 0 in the cell would hide.
_ONE_BY_DEFAULT = {"tap_ratio", "charge_efficiency", "discharge_efficiency"}


def to_tables(request: ClearRequest) -> dict[str, Grid]:
    """Every table, the empty ones too: they show the columns, and replace stale files."""
    if faults := list(_repeated_ids(request)):
        raise InvalidInputError(faults)
    grids = {
        name: Grid(header, [], layout.text_columns()) for name, header in layout.headers().items()
    }
    grids[layout.SETTINGS].rows.extend(_settings(request))
    for items in layout.lists():
        for item in items.field.get(request):
            _add_item(item, items, grids)
    return grids


def _repeated_ids(request: ClearRequest) -> Iterator[Fault]:
    """Rows are joined by id, so an id that stands twice would not read back."""
    for items in layout.lists():
        counts = Counter(items.columns[0].get(item) for item in items.field.get(request))
        for item_id in (item_id for item_id, count in counts.items() if count > 1):
            yield Fault(".".join(items.field.path), f"the id {quoted(item_id)} is used twice")


def _settings(request: ClearRequest) -> Iterator[list[Any]]:
    for field in layout.settings():
        value = field.get(request)
        if field.is_list:
            yield from ([field.name, _cell(field, each)] for each in value or [None])
        else:
            is_set = _is_present(request, field) if field.descriptor.has_presence else value
            yield [field.name, _cell(field, value if is_set else None)]
    for name, path in layout.groups().items():
        holder: Any = reduce(getattr, path[:-1], request)
        if holder.HasField(name) and not getattr(holder, name).ListFields():
            yield [name, layout.EMPTY]


def _add_item(item: Any, items: Items, grids: dict[str, Grid]) -> None:
    row = _row(item, items)
    if id_list := items.id_list:
        at = items.columns.index(id_list)
        for each in id_list.get(item) or [None]:
            grids[items.name].rows.append([*row[:at], _cell(id_list, each), *row[at + 1 :]])
    else:
        grids[items.name].rows.append(row)
    series = [values if len(values := field.get(item)) > 1 else () for field in items.series]
    for period, values in enumerate(zip_longest(*series)):
        grids[items.by_period].rows.append([row[0], period, *values])
    for part in items.parts:
        rows = ([row[0], *_row(each, part)] for each in part.field.get(item))
        grids[items.table_of(part)].rows.extend(rows)


def _row(item: Any, items: Items) -> list[Any]:
    row = []
    for field in items.columns:
        value = field.get(item)
        if field.is_list:
            value = value[0] if len(value) == 1 else None
        elif not _is_present(item, field) or (value == 0 and field.name in _ONE_BY_DEFAULT):
            value = None
        row.append(_cell(field, value))
    return row


def _is_present(message: Any, field: Field) -> bool:
    for name in field.path if field.descriptor.has_presence else field.path[:-1]:
        if not message.HasField(name):
            return False
        message = getattr(message, name)
    return True


def _cell(field: Field, value: Any) -> Any:
    if isinstance(value, Timestamp):
        return value.ToJsonString()
    if isinstance(value, str):
        altered = to_id(trim(value)) != value or not value.isprintable() or heads_totals(value)
        return escaped(value) if altered or value.startswith(FORMULA_SIGNS) else value
    if value is not None and field.descriptor.enum_type:
        return next((name for name, number in field.choices().items() if number == value), value)
    return value
