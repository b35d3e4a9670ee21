"""The command that clears a market."""

from typing import Annotated

import typer

from flexclear_server.cli.connection import Connection
from flexclear_server.cli.inputs import Source, with_inputs
from flexclear_server.cli.outputs import output_flag
from flexclear_server.cli.showing import Showing

app = typer.Typer()


@app.command()
@with_inputs
def clear(
    source: Source,
    showing: Showing,
    connection: Connection,
    worst_line: Annotated[
        list[str] | None,
        output_flag("--worst-line", "ID", "Give the VER outputs that load this line most."),
    ] = None,
    worst_unit: Annotated[
        list[str] | None,
        output_flag("--worst-unit", "ID", "Give the VER outputs that move this unit most."),
    ] = None,
) -> None:
    """Clear the market in FILE. Exit status: 0 secure, 1 no secure clearing, 2 bad input."""
    showing.check(source.file, source.imports.vers)
    from flexclear_server.cli.terminal import solve_progress

    request = source.read()
    showing.check_period(request)
    wanted = request.options.worst_cases
    for ids, more in ((wanted.line_ids, worst_line), (wanted.generator_ids, worst_unit)):
        if more:
            ids[:] = list(dict.fromkeys([*ids, *more]))
    with solve_progress() as on_progress, connection.client_or_local() as client:
        clearing = client.clear(request, on_progress=on_progress)
    showing.show(request, clearing)
