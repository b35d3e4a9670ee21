"""A market built from plain values or frames, or read from a file."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from os import PathLike
from typing import Any, Self

import pandas as pd

from flexclear._client import Client
from flexclear._explain.findings import contents
from flexclear._explain.words import counted
from flexclear._notebook.editing import Editor, unknown
from flexclear._notebook.full_install import clear_by_default
from flexclear._notebook.result import Result
from flexclear.faults import Fault, InvalidInputError
from flexclear.formats import Imported, ImportOptions, read_request
from flexclear.formats._adjust import adjust
from flexclear.formats._imported import Log
from flexclear.formats._layout_write import to_tables
from flexclear.formats._unused import unused_settings
from flexclear.v1.request_pb2 import ClearRequest

_IMPORT_OPTIONS = [field.name for field in fields(ImportOptions)]


class Market:
    """A network with its plants, loads and bids, to build, change and clear.

    Tables, columns and `settings` have the names that they have in a workbook, such as
    `interval_minutes=5`. A call that is refused raises `InvalidInputError`, and changes nothing.
    """

    def __init__(self, name: str = "", **settings: Any) -> None:
        self._imported = Imported(ClearRequest())
        self.set(name=name, **settings)

    @classmethod
    def read(
        cls, source: str | PathLike[str] | Imported | ClearRequest, **import_options: Any
    ) -> Self:
        """From any file or folder that `flexclear clear` takes, an import, or a request.

        `import_options` are the fields of `flexclear.formats.ImportOptions`.
        """
        market = cls()
        if isinstance(source, Imported | ClearRequest):
            market._imported = source if isinstance(source, Imported) else Imported(source)
            market.adjust(**import_options)
        elif isinstance(source, str | PathLike):
            with _flags_as_arguments():
                market._keep(read_request(source, _import_options(import_options)))
        else:
            cause = f"must be a path, an Imported or a ClearRequest, not {type(source).__name__}"
            raise InvalidInputError([Fault("source", cause)])
        return market

    @property
    def request(self) -> ClearRequest:
        """The market as it stands, for `Client.clear`, the studies or `write_request`."""
        return self._imported.request

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed or left out so far."""
        return self._imported.notes

    def __repr__(self) -> str:
        case = self.request.case
        name = f" {case.name!r}" if case.name else ""
        return f"<Market{name} of {counted(case.periods or 1, 'period')}: {contents(case)}>"

    def __getitem__(self, table: str) -> pd.DataFrame:
        """A copy of one table of the market's workbook, indexed by its first column."""
        grids = to_tables(self.request)
        if table not in grids:
            raise KeyError(f"{table} {unknown('table', table, grids)}")
        grid = grids[table]
        return pd.DataFrame(grid.rows, columns=grid.header).set_index(grid.header[0])

    def add(self, table: str, ids: Any, /, **columns: Any) -> None:
        """Add to a table such as "lines": one id, a list of ids, or a frame with a row for each.

        With one id, a list is that item's series by period. With several, a list has a value for
        each, a dict or Series is read by id, and a frame has a row for each period and a column
        for each id. Offers and bids go with their item, as `cost`, `up_bid`, `down_bid` or `bid`.
        """
        with self._editing() as (request, log):
            Editor(request, log).items(table, ids, columns, are_new=True)

    def update(self, table: str, ids: Any, /, **columns: Any) -> None:
        """Change these columns of existing items, given as for `add`. None unsets a value."""
        with self._editing() as (request, log):
            Editor(request, log).items(table, ids, columns, are_new=False)

    def set(self, **settings: Any) -> None:
        """Change settings of the horizon or of the clearing, such as `policy="lifted"`."""
        with self._editing() as (request, log):
            Editor(request, log).settings(settings)

    def adjust(self, **import_options: Any) -> None:
        """Apply fields of `flexclear.formats.ImportOptions`, such as `vers="forecasts.csv"`."""
        with _flags_as_arguments(), self._editing() as (request, log):
            log.options = _import_options(import_options)
            adjust(request, log, report_gaps=False)

    def clear(self, client: Client | None = None, **settings: Any) -> Result:
        """Clear the market, with `settings` for this clearing only.

        Without a `client`, it is cleared on FLEXCLEAR_SERVER if that is set, and else on a private
        server that ends with this program. An infeasible market is a result, not an error.
        """
        variant = self.read(self._imported)
        variant.set(**settings)
        if faults := list(unused_settings(variant.request.options, settings)):
            raise InvalidInputError(faults)
        try:
            clearing = (client.clear if client else clear_by_default)(variant.request)
        except InvalidInputError as error:
            raise InvalidInputError(map(self._imported.locate, error.faults)) from None
        return Result(variant.request, clearing, variant.notes)

    @contextmanager
    def _editing(self) -> Iterator[tuple[ClearRequest, Log]]:
        """A copy of the request, which replaces it unless a fault is logged."""
        request = ClearRequest()
        request.CopyFrom(self.request)
        log = Log(notes=list(self.notes), places=dict(self._imported._places))
        yield request, log
        log.check()
        self._keep(log.finish(request))

    def _keep(self, imported: Imported) -> None:
        self._imported = replace(imported, notes=tuple(map(_without_flags, imported.notes)))


def clear(
    source: Market | str | PathLike[str] | Imported | ClearRequest,
    client: Client | None = None,
    **options: Any,
) -> Result:
    """Read and clear in one step. `options` are those of `Market.read` and of `Market.clear`."""
    imports = {name: options.pop(name) for name in _IMPORT_OPTIONS if name in options}
    market = Market.read(source._imported if isinstance(source, Market) else source, **imports)
    return market.clear(client, **options)


def _import_options(values: Mapping[str, Any]) -> ImportOptions:
    if names := [name for name in values if name not in _IMPORT_OPTIONS]:
        raise InvalidInputError(
            Fault(name, unknown("import option", name, _IMPORT_OPTIONS)) for name in names
        )
    return ImportOptions(**values)


def _without_flags(text: str) -> str:
    """The readers speak of `--ver-share` where a notebook has `ver_share`."""

    def argument(flag: re.Match[str]) -> str:
        name = flag[1].replace("-", "_")
        return name if name in _IMPORT_OPTIONS else flag[0]

    return re.sub(r"--([a-z][a-z-]*)", argument, text)


@contextmanager
def _flags_as_arguments() -> Iterator[None]:
    try:
        yield
    except InvalidInputError as error:
        faults: Iterable[Fault] = (
            Fault(_without_flags(fault.field), _without_flags(fault.description))
            for fault in error.faults
        )
        raise InvalidInputError(faults) from None
