"""The command that fetches a stored clearing."""

import itertools
from typing import TYPE_CHECKING, Annotated

import typer

import flexclear
from flexclear.faults import Fault, InvalidInputError
from flexclear_cli.connection import Connection
from flexclear_cli.inputs import with_inputs
from flexclear_cli.outputs import output_flag
from flexclear_cli.showing import Showing

if TYPE_CHECKING:
    from flexclear import Client

app = typer.Typer()


@app.command()
@with_inputs
def get(
    clearing_id: Annotated[
        str,
        typer.Argument(
            metavar="ID",
            help="A clearing's id or its beginning; or a market's id, for its latest clearing.",
            show_default=False,
        ),
    ],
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
        clearing_id = _find(client, clearing_id)
        asked = client.get_request(clearing_id)
        if request:
            typer.echo(MessageToJson(asked, preserving_proto_field_name=True))
            return
        showing.check_period(asked)
        clearing = client.get_clearing(clearing_id)
    showing.show(asked, clearing)


def _find(client: "Client", name: str) -> str:
    """The id of the clearing that `name` means. Where there is none, the server will say so."""
    if not name:
        return name
    # A market comes first: a longer beginning can always be given, but a market has one name.
    try:
        if latest := next(client.list_clearings(market_id=name), None):
            return latest.id
    except flexclear.ServiceError as error:
        if error.code.name != "PERMISSION_DENIED":  # The caller has no market of that name.
            raise
    found = [
        each.id for each in itertools.islice(client.list_clearings(clearing_id_prefix=name), 2)
    ]
    if len(found) > 1:
        cause = f"several clearings begin with {name!r}, such as {' and '.join(found)}"
        raise InvalidInputError([Fault("ID", cause)])
    return found[0] if found else name
