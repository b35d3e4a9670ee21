"""The commands with which an operator sees and changes what is in force."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from flexclear_cli.connection import Connection
from flexclear_cli.inputs import _printable, with_inputs
from flexclear_cli.listing import print_json_lines, print_table, utc

if TYPE_CHECKING:
    from flexclear.v1.operator_service_pb2 import PublishedClearing

app = typer.Typer()

_AnyMarket = Annotated[
    str, typer.Argument(metavar="[MARKET_ID]", help="By default all.", show_default=False)
]
_Market = Annotated[str, typer.Argument(metavar="MARKET_ID", show_default=False)]
_Clearing = Annotated[
    str, typer.Argument(metavar="CLEARING_ID", help="Or its beginning.", show_default=False)
]
_Reason = Annotated[str, typer.Option(metavar="TEXT", help="Why, for the record.")]
_RequestId = Annotated[
    str, typer.Option(metavar="ID", help="Makes a repeat harmless; an error gives the id to use.")
]
_Json = Annotated[bool, typer.Option("--json", help="Print one JSON object a line.")]


@app.command("in-force")
@with_inputs
def in_force(connection: Connection, market_id: _AnyMarket = "", json: _Json = False) -> None:
    """List the clearings that are in force or pending."""
    with connection.client() as client:
        _show(client.list_in_force(market_id), json)


@app.command()
@with_inputs
def withdraw(
    market_id: _Market,
    clearing_id: _Clearing,
    connection: Connection,
    reason: _Reason = "",
    request_id: _RequestId = "",
    json: _Json = False,
) -> None:
    """Cancel a pending clearing, or take the one in force out of force."""
    from flexclear.v1.takeover_pb2 import Takeover

    with connection.client() as client:
        clearing = client.withdraw_clearing(
            market_id, clearing_id, reason=reason, request_id=request_id
        )
    _show([clearing], json)
    if clearing.takeover.state == Takeover.STATE_WITHDRAWN:
        advice = "no answer is secure until another clearing takes force; clear or reinstate one"
        typer.echo(f"warning: {advice}", err=True)
    elif clearing.takeover.state != Takeover.STATE_NEVER:
        typer.echo(
            "warning: This withdrawal was made before, and the clearing has since been reinstated. "
            "Nothing was changed; to withdraw it again, use a new request id.",
            err=True,
        )


@app.command()
@with_inputs
def reinstate(
    market_id: _Market,
    clearing_id: _Clearing,
    connection: Connection,
    reason: _Reason = "",
    request_id: _RequestId = "",
    json: _Json = False,
) -> None:
    """Put a stored clearing of the market back in force."""
    with connection.client() as client:
        result = client.reinstate_clearing(
            market_id, clearing_id, reason=reason, request_id=request_id
        )
    _show([result.clearing], json)
    for warning in result.warnings:
        typer.echo(f"warning: {_printable(warning)}", err=True)


@app.command()
@with_inputs
def history(
    connection: Connection,
    market_id: _AnyMarket = "",
    limit: Annotated[int, typer.Option(min=0, metavar="N", help="At most; 0 for all.")] = 20,
    json: _Json = False,
) -> None:
    """List who published, withdrew or reinstated which clearing, the latest first."""
    with connection.client() as client:
        found = client.list_actions(market_id)
        actions = list(itertools.islice(found, limit or None))
        more = next(found, None) is not None
    if json:
        print_json_lines(actions)
    else:
        rows = [
            (
                utc(each.time),
                each.caller,
                each.Kind.Name(each.kind).removeprefix("KIND_").lower(),
                each.market_id,
                each.clearing_id,
                each.reason,
            )
            for each in actions
        ]
        names = ("time (UTC)", "caller", "action", "market", "clearing", "reason")
        print_table(names, rows, "Nothing has been published.")
    if more:
        typer.echo("There are more; --limit 0 lists all.", err=True)


def _show(clearings: Sequence["PublishedClearing"], json: bool) -> None:
    if json:
        print_json_lines(clearings)
        return
    names = ("market", "clearing", "state", "from (UTC)", "until (UTC)", "period")
    print_table(names, list(map(_row, clearings)), "Nothing is in force or pending.")


def _row(clearing: "PublishedClearing") -> tuple[str, ...]:
    takeover = clearing.takeover
    state = takeover.State.Name(takeover.state).removeprefix("STATE_").lower().replace("_", " ")
    return (
        clearing.market_id,
        clearing.clearing_id,
        "not in force" if takeover.state == takeover.STATE_NEVER else state,
        utc(takeover.start_time) if takeover.HasField("start_time") else "",
        utc(takeover.end_time) if takeover.HasField("end_time") else "",
        f"{clearing.period} of 0 to {clearing.periods - 1}" if clearing.periods > 1 else "0",
    )
