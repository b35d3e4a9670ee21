"""A request from its tables, in a workbook or a folder."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial, reduce
from pathlib import Path
from typing import Any

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.timestamp_pb2 import Timestamp

from flexclear._spreadsheet import file_faults
from flexclear.formats import _layout as layout
from flexclear.formats._by_period import ByPeriod
from flexclear.formats._cells import in_utc, key, to_id, to_time, to_truth
from flexclear.formats._imported import Log, hint, quoted
from flexclear.formats._layout import Field, Items
from flexclear.formats._sheets import Sheet, csv_file
from flexclear.formats._table import Row, Table
from flexclear.v1.request_pb2 import ClearRequest


def from_folder(folder: Path, log: Log) -> ClearRequest:
    with file_faults(folder, "read"):
        # Hidden files and the lock files of spreadsheets are nobody's data.
        paths = sorted(path for path in folder.iterdir() if path.name[0] not in ".~")
    stems = {}
    for path in paths:
        stem, _, suffix = path.name.lower().removesuffix(".gz").rpartition(".")
        if suffix in ("csv", "tsv", "txt") or key(stem) in map(key, layout.headers()):
            stems[path.name] = stem
    log.note_each(f"{folder}: left out files", [p.name for p in paths if p.name not in stems])
    names = _recognise(stems, str(folder), "file", log)
    sheets = {
        name: csv_file(folder / at, layout.headers()[name], log) for name, at in names.items()
    }
    return _read(sheets, log)


def from_workbook(sheets: dict[str, Sheet], name: str, log: Log) -> ClearRequest:
    titles = {title: title for title in sheets}
    names = _recognise(titles, name, "sheet", log)
    return _read({name: sheets[title] for name, title in names.items()}, log)


def _recognise(stems: dict[str, str], place: str, kind: str, log: Log) -> dict[str, str]:
    """Which file or sheet holds each table. A misspelt name must not drop a table unnoticed."""
    known = {key(name): name for name in layout.headers()}
    found: dict[str, str] = {}
    others = []
    for title, stem in stems.items():
        if key(stem) not in known:
            others.append(title)
        elif found.setdefault(known[key(stem)], title) != title:
            log.fault(place, f"both {found[known[key(stem)]]} and {title} hold the same table")
    for title in others:
        absent = [name for name in known.values() if name not in found]
        if advice := hint(stems[title].lower(), absent, cutoff=0.8):
            log.fault(place, f"unknown {kind} {quoted(title)}{advice}")
    if "buses" not in found:
        log.refuse(place, f"has no {kind} named buses; `flexclear export` writes the layout")
    log.note_each(f"{place}: left out {kind}s that are no table of a request", others)
    return found


def _read(sheets: dict[str, Sheet], log: Log) -> ClearRequest:
    tables = {}
    for name, sheet in sheets.items():
        columns = layout.headers()[name]
        needed = [columns[0], *(c for c in columns if c in {"period", "value", *layout.REQUIRED})]
        tables[name] = Table(sheet, log, needed, columns, labels=layout.text_columns())
        tables[name].siblings = tables.values()
    request = ClearRequest()
    _read_settings(request, tables.get(layout.SETTINGS, ()))
    for items in layout.lists():
        if items.name not in tables or tables[items.name].complete:
            _read_items(request, items, tables, log)
    if len(request.case.buses) > 1 and not request.case.lines:
        log.note("There are no lines, so each bus is an island.")
    if not all(table.complete for table in tables.values()):
        # Without a whole table, the rest would only show faults that follow from its absence.
        log.check()
    return log.finish(request).request


def _read_settings(request: ClearRequest, rows: Iterable[Row]) -> None:
    fields = {key(field.name): field for field in layout.settings()}
    groups = {key(name): path for name, path in layout.groups().items()}
    seen: dict[str, int] = {}
    for row in rows:
        name = row.id("setting")
        field = fields.get(key(name))
        if not name:
            continue
        if key(name) in groups and row.read("value", to_id) == layout.EMPTY:
            reduce(getattr, groups[key(name)], request).SetInParent()
        elif field is None:
            advice = hint(name.lower(), (field.name for field in fields.values()))
            row.fault("setting", f"unknown setting {quoted(name)}{advice}")
        elif seen.setdefault(field.name, row.index) != row.index and not field.is_list:
            row.fault("setting", f"repeats {field.name} from row {seen[field.name]}")
        else:
            row.table.log.places[".".join(field.path)] = row.place
            _set(request, field, row, "value")


def _read_items(request: ClearRequest, items: Items, tables: dict[str, Table], log: Log) -> None:
    found: dict[str, tuple[Any, Row]] = {}
    target, path = items.field.get(request), ".".join(items.field.path)
    for row in tables.get(items.name, ()):
        item_id = row.id(items.id_column)
        if item_id in found and items.id_list:
            _set(found[item_id][0], items.id_list, row, items.id_list.name)
        elif item_id in found:
            row.fault(
                items.id_column, f"repeats {quoted(item_id)} from row {found[item_id][1].index}"
            )
        elif item_id:
            log.places[f"{path}[{len(target)}]"] = row.place
            found[item_id] = target.add(), row
            _fill(found[item_id][0], items, row)

    def rows_of(name: str) -> Iterable[tuple[str, Row]]:
        for row in tables.get(name, ()):
            item_id = row.id(items.id_column)
            if item_id in found:
                yield item_id, row
            elif item_id:
                row.fault(items.id_column, f"{quoted(item_id)} is not in {items.name}")

    for part in items.parts:
        for item_id, row in rows_of(items.table_of(part)):
            _fill(part.field.get(found[item_id][0]).add(), part, row)
    series: dict[str, ByPeriod] = {}
    for item_id, row in rows_of(items.by_period):
        if item_id not in series:
            series[item_id] = ByPeriod(item_id)
        series[item_id].add(row)
    indices = {item_id: index for index, item_id in enumerate(found)}
    for item_id, periods in series.items():
        item, row = found[item_id]
        periods.check_lone_row(log.options.periods or request.case.periods)
        for field in items.series:
            values = periods.values(field.name, _parser(field, tables[items.by_period]))
            if values and field.get(item):
                row.fault(field.name, f"is given in {items.by_period} too; leave one blank")
            if not field.get(item):
                log.places[f"{path}[{indices[item_id]}].{field.name}"] = periods.place
            field.get(item).extend(values)


def _fill(item: Any, items: Items, row: Row) -> None:
    for field in items.columns:
        _set(item, field, row, field.name)


def _set(message: Any, field: Field, row: Row, column: str) -> None:
    value = row.read(column, _parser(field, row.table), required=column in layout.REQUIRED)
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
    moment = to_time(cell)
    if moment.tzinfo is None:
        log.note("The start time has no zone, and is taken as UTC.")
    timestamp.FromDatetime(in_utc(moment))
    return timestamp
