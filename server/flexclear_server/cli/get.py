"""The command that fetches a stored clearing."""

from typing import Annotated

import typer

from flexclear.faults import Fault, InvalidInputError
from flexclear_server.cli.connection import Connection
from flexclear_server.cli.inputs import with_inputs
from flexclear_server.cli.outputs import output_flag
from flexclear_server.cli.showing import Showing

app = typer.Typer()


@app.command()
@with_inputs
def get(
    clearing_id: Annotated[str, typer.Argument(metavar="CLEARING_ID", show_default=False)],
    showing: Showing,
    connection: Connection,
    request: Annotated[
        bool, output_flag("--request", None, "Print its request instead, in JSON.")
    ] = False,
) -> None:
    """Show a stored clearing, as `clear` does."""
    from google.protobuf.json_format import MessageToJson

    if request and showing not in (Showing(), Showing(json=True)):
        cause = "prints the request alone, so no other output flag applies"
        raise InvalidInputError([Fault("--request", cause)])
    showing.check()
    with connection.client() as client:
        asked = client.get_request(clearing_id)
        if request:
            typer.echo(MessageToJson(asked, preserving_proto_field_name=True))
            return
        showing.check_period(asked)
        clearing = client.get_clearing(clearing_id)
    showing.show(asked, clearing)
