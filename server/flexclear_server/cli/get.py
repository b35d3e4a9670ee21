"""The command that fetches a stored clearing."""

from typing import Annotated

import typer

from flexclear_server.cli.connection import Connection
from flexclear_server.cli.inputs import _printable, with_inputs

app = typer.Typer()


@app.command()
@with_inputs
def get(
    clearing_id: Annotated[str, typer.Argument(metavar="CLEARING_ID", show_default=False)],
    connection: Connection,
    json: Annotated[bool, typer.Option("--json", help="Print the whole clearing.")] = False,
    request: Annotated[
        bool, typer.Option("--request", help="Print its request instead, in JSON.")
    ] = False,
) -> None:
    """Show a stored clearing."""
    from google.protobuf.json_format import MessageToJson

    from flexclear.v1.clearing_pb2 import STATUS_FEASIBLE, STATUS_OPTIMAL, Status

    with connection.client() as client:
        if request:
            asked = client.get_request(clearing_id)
            typer.echo(MessageToJson(asked, preserving_proto_field_name=True))
            return
        clearing = client.get_clearing(clearing_id)
    if json:
        typer.echo(MessageToJson(clearing, preserving_proto_field_name=True))
    else:
        for name, value in {
            "clearing": clearing.id,
            "market": clearing.market_id or "none (a study)",
            "received": clearing.create_time.ToJsonString(),
            "status": Status.Name(clearing.status),
            "message": clearing.message,
            "objective": f"{clearing.objective:,.2f} $",
            "periods": str(len(clearing.periods)),
        }.items():
            typer.echo(f"{name:<10} {_printable(value)}")
    raise typer.Exit(0 if clearing.status in (STATUS_OPTIMAL, STATUS_FEASIBLE) else 1)
