"""The command that clears a market."""

from typing import Annotated

import typer

from flexclear.faults import InvalidInputError
from flexclear_cli.connection import Connection
from flexclear_cli.flags import Threads
from flexclear_cli.inputs import Source, located_faults, with_inputs
from flexclear_cli.outputs import output_flag
from flexclear_cli.showing import Showing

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
    threads: Threads = None,
) -> None:
    """Clear the market in FILE. Exit status: 0 secure, 1 no secure clearing, 2 bad input."""
    showing.check(*source.paths())
    from flexclear_cli.terminal import solve_progress

    # A private server checks the request anyway, and a check here would load SciPy once more.
    imported = source.imported(check=bool(connection.server))
    request = imported.request
    showing.check_period(request)
    wanted = request.options.worst_cases
    for ids, more in ((wanted.line_ids, worst_line), (wanted.generator_ids, worst_unit)):
        if more:
            ids[:] = list(dict.fromkeys([*ids, *more]))
    try:
        with solve_progress() as on_progress, connection.client_or_local(threads=threads) as client:
            clearing = client.clear(request, on_progress=on_progress)
    except InvalidInputError as refusal:
        # A server's list of faults may be cut short, and names no file or row.
        raise InvalidInputError(located_faults(imported) or refusal.faults) from None
    showing.show(request, clearing, imported.notes)
