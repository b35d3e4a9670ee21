"""What the commands that read a market share: FILE, its flags, and how bad input ends.

@app.command()
@with_inputs
def clear(source: Source, json: bool = False) -> None:
    request = source.read()
"""

import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flexclear_cli.flags import ImportFlags, MarketFlags

if TYPE_CHECKING:
    from flexclear.faults import Fault
    from flexclear.formats import Imported
    from flexclear.v1.request_pb2 import ClearRequest

BAD_INPUT = 2


@dataclass(frozen=True)
class Source:
    """A file or folder, with the flags that complete it to a request."""

    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            help="A request in JSON, a workbook or folder of tables, or a network from MATPOWER, "
            "PSS/E, PyPSA, pandapower or RTS-GMLC. A file may be gzipped.",
            show_default=False,
        ),
    ]
    imports: ImportFlags
    market: MarketFlags
    # The flag of this name, if the command has one. The import flags apply to that table too.
    actuals: Path | None = None

    def paths(self) -> list[Path]:
        """Every file that is read, and that no output may therefore replace."""
        flags = self.imports
        tables = (*(flags.vers or ()), *(flags.history or ()), flags.loads, flags.offers)
        return [self.file, *filter(None, tables)]

    def read(self, *, check: bool = True) -> "ClearRequest":
        return self.imported(check=check).request

    def imported(self, *, check: bool = True, to_clear: bool = True) -> "Imported":
        """The request and its notes, which also go to standard error. Raises `InvalidInputError`.

        With `check` that covers all that a server would refuse, by file and row where known.
        If the request is `to_clear`, a flag that would not count in that is a fault too.
        """
        from flexclear.faults import InvalidInputError
        from flexclear.formats._imported import Log, PartlyReadError
        from flexclear.formats._read import read_path
        from flexclear.formats._unused import TABLE_OPTIONS

        log = Log(self.imports.options())
        if self.actuals:
            log.use(*TABLE_OPTIONS)
        try:
            imported = read_path(self.file, log)
        except PartlyReadError as error:
            self.market.apply(error.rest.request, to_clear=False)
            # A value that could not be read is at its default, which is no second fault.
            unread = {fault.field.partition(", column ")[0] for fault in error.faults}
            rest = located_faults(error.rest)
            more = [fault for fault in rest if fault.field.rsplit(" (", 1)[0] not in unread]
            raise InvalidInputError([*error.faults, *more]) from None
        print_notes(imported.notes)
        self.market.apply(imported.request, to_clear=to_clear)
        if check and (faults := located_faults(imported)):
            raise InvalidInputError(faults)
        return imported


def located_faults(imported: "Imported") -> list["Fault"]:
    """All that a server would refuse, by file and row where known."""
    from flexclear_server.intake.validation import request_faults

    return [imported.locate(fault) for fault in request_faults(imported.request)]


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        typer.echo(f"note: {_printable(note)}", err=True)


@contextmanager
def exit_on_faults() -> Iterator[None]:
    """List the faults of an `InvalidInputError` on standard error, and exit with status 2."""
    from flexclear.faults import InvalidInputError

    try:
        yield
    except InvalidInputError as error:
        for fault in error.faults:
            typer.echo(f"error: {_printable(str(fault))}", err=True)
        if len(error.faults) > 1:
            typer.echo(f"{len(error.faults):,} faults.", err=True)
        raise typer.Exit(BAD_INPUT) from None


def _printable(text: str) -> str:
    """Users' ids must not move the cursor or start a line of their own."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def with_inputs(command: Callable[..., None]) -> Callable[..., None]:
    """Spread a command's dataclass parameters into flags, and run it under `exit_on_faults`."""

    @functools.wraps(command)
    def run(**values: Any) -> None:
        with exit_on_faults():
            _call(command, values)

    parameters = list(_spread(command))
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _spread(function: Callable[..., Any]) -> Iterator[inspect.Parameter]:
    for parameter in inspect.signature(function, eval_str=True).parameters.values():
        if _is_group(parameter.annotation):
            yield from _spread(parameter.annotation)
        elif function is not Source or parameter.name != "actuals":
            yield parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)


def _call(function: Callable[..., Any], values: dict[str, Any]) -> Any:
    return function(
        **{
            name: _call(each.annotation, values) if _is_group(each.annotation) else values.get(name)
            for name, each in inspect.signature(function, eval_str=True).parameters.items()
        }
    )


def _is_group(annotation: Any) -> bool:
    return isinstance(annotation, type) and is_dataclass(annotation)
