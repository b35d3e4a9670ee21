"""A request as its tables."""

from collections import Counter, defaultdict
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

# In these fields 0 selects a default that is not 0, so a 0 in the cell would mislead.
_BLANK_IF_ZERO = {"tap_ratio", "charge_efficiency", "discharge_efficiency"}
_BLANK_IF_ZERO |= {"response_minutes", "direction"}


def to_tables(request: ClearRequest) -> dict[str, Grid]:
    """Every table, the empty ones too."""
    if faults := list(_repeated_ids(request)):
        raise InvalidInputError(faults)
    grids = {
        name: Grid(header.columns, [], layout.text_columns())
        for name, header in layout.tables().items()
    }
    grids[layout.SETTINGS].rows.extend(_settings(request))
    for items in layout.lists():
        for item in items.field.get(request):
            _add_item(item, items, grids)
    return grids


def _repeated_ids(request: ClearRequest) -> Iterator[Fault]:
    """Rows are joined by id, so an id that stands twice would not read back."""
    for items in layout.lists():
        counts = Counter(
            tuple(key.get(item) for key in items.keys) for item in items.field.get(request)
        )
        for ids in (ids for ids, count in counts.items() if count > 1):
            cause = f"the id {' with '.join(map(quoted, ids))} is used twice"
            yield Fault(".".join(items.field.path), cause)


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
    def add(table: str, cells: dict[str, Any]) -> None:
        cells = keys | cells
        grids[table].rows.append([cells.get(column) for column in grids[table].header])

    row = _row(item, items)
    keys = {key.name: row[key.name] for key in items.keys}
    add(items.name, row)
    if id_list := items.id_list:
        for member in id_list.get(item)[1:]:
            add(items.name, {id_list.name: _cell(id_list, member)})
    series = {each.name: values for each in items.series if len(values := each.get(item)) > 1}
    periods: dict[int | str, dict[str, Any]] = defaultdict(dict)
    for period, values in enumerate(zip_longest(*series.values())):
        periods[period] = dict(zip(series, values, strict=True))
    for part in items.parts:
        for each in part.field.get(item):
            add(items.table_of(part), _row(each, part))
    for curves in items.curves:
        (blocks,), values = curves.parts, curves.field.get(item)
        for index, curve in enumerate(values):
            when = index if len(values) > 1 else layout.ALL_PERIODS
            periods[when] |= {curves.name_of(each): each.get(curve) for each in curves.columns}
            for block in blocks.field.get(curve):
                add(items.blocks_of(curves), {layout.PERIOD: when, **_row(block, blocks)})
    for when, cells in periods.items():
        add(items.by_period, {layout.PERIOD: when, **cells})


def _row(item: Any, items: Items) -> dict[str, Any]:
    row = {}
    for field in items.columns:
        value = field.get(item)
        if field.is_list:
            # A list of ids continues on further rows, and a series in a table by period.
            value = value[0] if len(value) == 1 or (value and field.is_text) else None
        elif not _is_present(item, field) or (value == 0 and field.name in _BLANK_IF_ZERO):
            value = None
        row[field.name] = _cell(field, value)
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
