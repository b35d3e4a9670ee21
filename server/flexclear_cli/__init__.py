"""The `flexclear` command.

Each module here declares its commands on a Typer `app`, and imports anything heavy inside them,
so that `--help` is instant.
"""

import io
import sys
from typing import Annotated

import typer

from flexclear_cli import clear, demo, files, get, listing, operating, replay, serve, studies, watch
from flexclear_server import startup

app = typer.Typer(
    help="Clear a power market for energy and flexibility together, and re-dispatch from it.",
    no_args_is_help=True,
    add_completion=False,
    # A traceback's locals could hold a token or a password.
    pretty_exceptions_enable=False,
)
app.add_typer(demo.app)
app.add_typer(clear.app)
app.add_typer(studies.app)
app.add_typer(replay.app)
app.add_typer(files.app)
app.add_typer(serve.app)
app.add_typer(watch.app)
app.add_typer(get.app)
app.add_typer(listing.app)
app.add_typer(operating.app)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"flexclear {version('flexclear')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    pass


def main() -> None:
    startup.economise()
    # An id need not fit the terminal's code page.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    app()
