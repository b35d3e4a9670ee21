"""PyPSA's tables, in a folder or a workbook, as a network.

PyPSA's own loader takes edited tables at face value: it matches a series to the snapshots by row,
reads the name 007 as 7, and takes any text for true. So the cells are read here.
"""

import re
from collections.abc import Callable, Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from flexclear.formats._cells import heads_totals, key, to_id, to_truth
from flexclear.formats._files import read_bytes
from flexclear.formats._imported import Log, hint, quoted
from flexclear.formats._pypsa_cells import (
    INDEX,
    name_of,
    number_in,
    retitled,
    title_without_unit,
    titles_of,
)
from flexclear.formats._pypsa_snapshots import SNAPSHOT_TITLES, Snapshots
from flexclear.formats._saved_networks import loading, require
from flexclear.formats._sheets import HEADER_ROWS, Sheet, open_sheet
from flexclear.formats._table import Row, Table

# Opens a table, given the titles that its header may hold.
Opener = Callable[[Collection[str]], Sheet]

# By table, a column that PyPSA's has, and one that a request's table of that name has instead.
_MARKS = {
    "network": ("pypsaversion", "setting"),
    "generators": ("pnom", "maxmw"),
    "lines": ("bus0", "frombus"),
    "links": ("bus0", "frombus"),
    "loads": ("pset", "demandmw"),
    "loadspset": ("", "demandmw"),
}
_TABLE_FILE = re.compile(r"([^.~].*)\.(csv|tsv|txt|xlsx)(\.gz)?", re.IGNORECASE)
# Tables that take no part in a dispatch.
_UNREAD = ("carriers", "shapes", "sub_networks", "investment_periods", "meta", "crs")
# A workbook's titles have at most 31 characters, so PyPSA shortens these.
_SHORTENED = {
    "storage_units-soc_set": "storage_units-state_of_charge_set",
    "storage_units-eff_dispatch": "storage_units-efficiency_dispatch",
}


def is_pypsa_folder(folder: Path, log: Log) -> bool:
    for path, stem in _table_files(folder).items():
        if key(stem) in _MARKS:
            theirs, ours = _MARKS[key(stem)]
            head = key(read_bytes(path, log)[:4096].decode("ascii", "ignore"))
            if theirs in head and ours not in head:
                return True
    return False


def is_pypsa_workbook(sheets: Collection[str]) -> bool:
    return {"network", "snapshots", "buses"} <= set(map(key, sheets))


def _table_files(folder: Path) -> dict[Path, str]:
    """Each file's table. CSV files come first, since a workbook beside one is likely its source."""
    found = {path: _TABLE_FILE.fullmatch(path.name) for path in sorted(folder.iterdir())}
    stems = {path: match[1] for path, match in found.items() if match and path.is_file()}
    return dict(sorted(stems.items(), key=lambda each: each[0].suffix.lower() != ".csv"))


def load_folder(folder: Path, log: Log) -> Any:
    sources = {
        path.name: (stem, partial(open_sheet, path, stem, log=log))
        for path, stem in _table_files(folder).items()
    }
    return _load(sources, "a PyPSA CSV folder", str(folder), log)


def load_workbook(sheets: Mapping[str, Sheet], name: str, log: Log) -> Any:
    def opener(sheet: Sheet) -> Opener:
        return lambda _: sheet

    sources = {at: (_SHORTENED.get(at, at), opener(sheet)) for at, sheet in sheets.items()}
    return _load(sources, "a PyPSA workbook", name, log)


def _load(sources: Mapping[str, tuple[str, Opener]], title: str, place: str, log: Log) -> Any:
    require("pypsa", "pypsa", title, place, log)
    with loading("pypsa", title, place, log):
        import pypsa

        network = pypsa.Network()
        components = [c for c in network.components.values() if c.list_name not in _UNREAD]
        openers = _recognise(sources, components, place, log)
        if "buses" not in openers:
            log.refuse(place, f"cannot be read as {title}: it has no table named buses")
        reader = _Reader(network, log)
        if "network" in openers:
            reader.read_name(openers["network"](["name", "pypsa_version"]))
        sheet = openers["snapshots"](SNAPSHOT_TITLES) if "snapshots" in openers else None
        snapshots = Snapshots(network, sheet, reader.tables, log)
        for component in sorted(components, key=lambda each: each.list_name != "buses"):
            if opener := openers.get(component.list_name):
                reader.add(component, opener([*component.defaults.index, component.name]))
        reader.check_last_bus()
        log.check()
        for component in components:
            for attribute in component.defaults.index:
                if opener := openers.get(f"{component.list_name}-{attribute}"):
                    sheet = opener([*SNAPSHOT_TITLES, *component.static.index])
                    snapshots.add_series(component, attribute, sheet)
        log.check()
    return network


def _recognise(
    sources: Mapping[str, tuple[str, Opener]], components: list[Any], place: str, log: Log
) -> dict[str, Opener]:
    """The tables of inputs, by PyPSA's name. A misspelt name must not drop a table unnoticed."""
    is_input = dict.fromkeys(_UNREAD, False) | {"network": True, "snapshots": True}
    for component in components:
        is_input[component.list_name] = True
        for attribute, status in component.defaults.status[component.defaults.varying].items():
            is_input[f"{component.list_name}-{attribute}"] = status.startswith("Input")
    known, openers, others = {key(name): name for name in is_input}, dict[str, Opener](), {}
    for title, (stem, opener) in sources.items():
        name = known.get(key(stem))
        if name is None or name in openers:
            others[title] = stem.lower()
        elif is_input[name]:
            openers[name] = opener
    absent = [name for name in is_input if is_input[name] and name not in openers]
    for title, stem in others.items():
        advice = hint(stem, absent, cutoff=0.85)
        # A number at the end stands for a further bus of a link, as in `links-efficiency2`.
        if advice and advice == hint(stem, is_input) and not re.search(r"[a-z]\d+$", stem):
            log.fault(place, f"unknown table {quoted(title)}, to rename or remove{advice}")
    log.note_each(f"{place}: left out tables that are unknown or repeat another", list(others))
    return openers


class _Reader:
    """The tables that have a row for each component."""

    def __init__(self, network: Any, log: Log) -> None:
        self.network, self.log = network, log
        self.tables: list[Table] = []
        self._buses_in_use: set[str] = set()

    def read_name(self, sheet: Sheet) -> None:
        table = Table(sheet, Log(self.log.options), ["name"], closed=False, refuse_totals=False)
        names = (name_of(str(row.cell("name"))) for row in table)
        self.network.name = next(filter(None, names), self.network.name)

    def check_last_bus(self) -> None:
        """A line below the table passes for a bus, since a bus needs nothing but a name."""
        for bus in self.network.buses.index[-1:]:
            if bus not in self._buses_in_use and (heads_totals(bus) or not key(bus)):
                place = self.log.places[f"network.buses, {bus}"]
                self.log.fault(place, "looks like no bus, and has nothing at it; delete the row")

    def add(self, component: Any, sheet: Sheet) -> None:
        import pandas as pd

        log, defaults = self.log, component.defaults
        ends = [
            end for end in ("bus", "bus0", "bus1") if "required" in defaults.status.get(end, "")
        ]
        table, titles = self._table(component, sheet)
        rows = self._rows_by_name(table, component.list_name, ends)
        inputs, own = {}, {}
        for title in titles:
            if title in ends:
                inputs[title] = [self._bus(row, title) for row in rows.values()]
                self._buses_in_use.update(inputs[title])
            elif title not in defaults.index:
                own[title] = [str(row.cell(title)) for row in rows.values()]
            elif defaults.status[title].startswith("Input"):
                inputs[title] = self._column(table, rows, title, defaults.loc[title])
        if rows and not log.faults:
            self.network.add(component.name, list(rows), **inputs)
            for title, cells in own.items():
                component.static[title] = pd.Series(cells, list(rows))

    def _table(self, component: Any, sheet: Sheet) -> tuple[Table, list[str]]:
        """The table under PyPSA's own titles, and those of them that hold attributes."""
        defaults = component.defaults
        known = {key(name): name for name in defaults.index}
        keys = {*known, key(component.name)}
        counts = [len(keys & set(map(key, cells))) for _, cells in sheet.lines[:HEADER_ROWS]]
        start = counts.index(max(counts)) if counts else 0
        given, titles = titles_of(sheet, start, self.log), []
        for title in given:
            bare = title_without_unit(title, lambda t: known.get(key(t)), sheet, self.log)
            titles.append(title if bare is None or bare in given else bare)
        if "name" not in titles and titles[0] not in defaults.index and any(counts):
            titles[0] = "name"
        titles[0] = titles[0] or INDEX
        titles = titles if any(counts) else []
        labels = [t for t in titles if t not in defaults.index or defaults.type[t] == "string"]
        table = retitled(sheet, start, titles, "name", labels, self.log, refuse_totals=False)
        table.siblings = self.tables
        self.tables.append(table)
        if table.complete and not len(table):
            self.log.note(f"{table.place} has no rows.")
        return table, [title for title in titles if title not in ("", "name", INDEX)]

    def _rows_by_name(self, table: Table, list_name: str, ends: list[str]) -> dict[str, Row]:
        rows: dict[str, Row] = {}
        for row in table:
            name = row.read("name", name_of, required=True)
            if heads_totals(name) and ends and row.is_blank(ends[0]):
                row.fault("name", "looks like a row of totals; delete it")
            elif name and rows.setdefault(name, row) is not row:
                row.fault("name", f"repeats {quoted(name)} from row {rows[name].index}")
            self.log.places[f"network.{list_name}, {name}"] = f"{row.place}, {name}"
        return rows

    def _bus(self, row: Row, column: str) -> str:
        """A spreadsheet or pandas may have written the bus 1 as 1.0."""
        bus, buses = name_of(str(row.cell(column))), self.network.buses.index
        return to_id(bus) if bus not in buses and to_id(bus) in buses else bus

    def _column(self, table: Table, rows: dict[str, Row], title: str, attribute: Any) -> list[Any]:
        """As in PyPSA, a blank cell takes the attribute's default."""
        kind, default = attribute["type"], attribute["default"]
        if kind == "string":
            return [str(row.cell(title)) or default for row in rows.values()]
        parse: Callable[[Any], Any] = to_truth
        if kind != "boolean":
            parse = partial(number_in, table, is_whole=kind == "int")
        values = {name: row.read(title, parse) for name, row in rows.items()}
        if default == default:
            blank = [name for name, value in values.items() if value is None]
            self.log.note_each(f"{table.place}: {title} is blank, and so {default}, for", blank)
        return [default if value is None else value for value in values.values()]
