"""A request from its tables, in a workbook or a folder."""

from collections.abc import Iterable
from functools import reduce
from pathlib import Path

from flexclear._spreadsheet import file_faults
from flexclear.formats import _layout as layout
from flexclear.formats._cells import key, to_id
from flexclear.formats._imported import Log, hint, quoted
from flexclear.formats._layout_items import read_items, set_field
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
        if suffix in ("csv", "tsv", "txt") or key(stem) in map(key, layout.tables()):
            stems[path.name] = stem
    log.note_each(f"{folder}: left out files", [p.name for p in paths if p.name not in stems])
    names = _recognise(stems, str(folder), "file", log)
    sheets = {
        name: csv_file(folder / at, layout.tables()[name].columns, log)
        for name, at in names.items()
    }
    return _read(sheets, log)


def from_workbook(sheets: dict[str, Sheet], name: str, log: Log) -> ClearRequest:
    titles = {title: title for title in sheets}
    names = _recognise(titles, name, "sheet", log)
    return _read({name: sheets[title] for name, title in names.items()}, log)


def _recognise(stems: dict[str, str], place: str, kind: str, log: Log) -> dict[str, str]:
    """Which file or sheet holds each table. A misspelt name must not drop a table unnoticed."""
    known = {key(name): name for name in layout.tables()}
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
    tables, group = {}, log.options.portfolio_column
    for name, sheet in sheets.items():
        header, labels = layout.tables()[name], layout.text_columns()
        extra = (
            [group]
            if group and name == "vers" and key(group) not in map(key, header.columns)
            else []
        )
        columns = [*header.columns, *extra]
        tables[name] = Table(sheet, log, header.required, columns, labels={*labels, *extra})
        tables[name].siblings = tables.values()
    request = ClearRequest()
    _read_settings(request, tables.get(layout.SETTINGS, ()))
    for items in layout.lists():
        if items.name not in tables or tables[items.name].complete:
            read_items(request, items, tables, log)
    if group and group in tables.get("vers", ()):
        log.ver_groups = {row.id("id"): row.read(group, to_id) or "" for row in tables["vers"]}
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
            set_field(request, field, row, "value")
