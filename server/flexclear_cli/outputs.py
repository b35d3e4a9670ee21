"""What a command writes after long work. Paths are tried before that work begins."""

import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import typer

from flexclear.faults import Fault, InvalidInputError
from flexclear_cli.inputs import _printable


def output_flag(name: str, metavar: str | None, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel="Output")


@dataclass(frozen=True)
class Target:
    flag: str
    path: Path | None
    # What its name may end in. "" stands for a folder.
    suffixes: tuple[str, ...]

    def fault(self, sources: Iterable[Path | None]) -> str | None:
        if (path := self.path) is None:
            return None
        is_folder = "" in self.suffixes and (path.is_dir() or not path.suffix)
        if not is_folder and (not path.suffix or path.suffix.lower() not in self.suffixes):
            allowed = (f"end in {each}" if each else "be a folder" for each in self.suffixes)
            return f"must {' or '.join(allowed)}"
        if any(source and source.resolve() == path.resolve() for source in sources):
            return "is an input, which would be overwritten"
        if path.exists():
            if path.is_dir() != is_folder:
                return "is a folder" if path.is_dir() else "is a file, not a folder"
            return None if os.access(path, os.W_OK) else "cannot be written: Permission denied"
        with tempfile.TemporaryFile(dir=path.parent):
            return None


def check_targets(targets: Iterable[Target], sources: Iterable[Path | None] = ()) -> None:
    faults, sources = [], list(sources)
    for target in targets:
        try:
            cause = target.fault(sources)
        except OSError as error:
            cause = f"cannot be written: {error.strerror}"
        if cause:
            faults.append(Fault(target.flag, f"{target.path} {cause}"))
    if faults:
        raise InvalidInputError(faults)


@contextmanager
def until_reader_leaves() -> Iterator[None]:
    """A pipe that closes, as under `head`, ends the printing but not the command."""
    try:
        yield
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def write_all(*jobs: tuple[Path | None, Callable[[Path], object]]) -> None:
    """Each file that was asked for. One that fails does not keep the others from being written."""
    faults: list[Fault] = []
    for path, write in jobs:
        if path is None:
            continue
        try:
            write(path)
            typer.echo(f"Wrote {_printable(str(path))}.", err=True)
        except OSError as error:
            faults.append(Fault(str(path), f"cannot be written: {error.strerror or error}"))
        except InvalidInputError as error:
            faults += error.faults
    if faults:
        raise InvalidInputError(faults)
