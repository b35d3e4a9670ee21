"""The command that lists stored clearings."""

import itertools
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Annotated

import typer

from flexclear.faults import Fault, InvalidInputError
from flexclear_cli.connection import Connection
from flexclear_cli.inputs import _printable, with_inputs

if TYPE_CHECKING:
    from google.protobuf.message import Message
    from google.protobuf.timestamp_pb2 import Timestamp

    from flexclear.v1.clearing_pb2 import Clearing, Status

app = typer.Typer()


def _time(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise typer.BadParameter("write a time as 2030-01-31T14:00, with Z for UTC") from None


@app.command("list")
@with_inputs
def list_(
    connection: Connection,
    market_id: Annotated[
        str | None, typer.Option(metavar="ID", help='Only this market; "" for studies.')
    ] = None,
    request_id: Annotated[str, typer.Option(metavar="ID", help="Only this request.")] = "",
    status: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only these, such as optimal.")
    ] = None,
    since: Annotated[
        datetime | None, typer.Option(parser=_time, metavar="TIME", help="Received from then on.")
    ] = None,
    until: Annotated[
        datetime | None, typer.Option(parser=_time, metavar="TIME", help="Received before then.")
    ] = None,
    limit: Annotated[int, typer.Option(min=0, metavar="N", help="At most; 0 for all.")] = 20,
    json: Annotated[bool, typer.Option("--json", help="Print one summary a line.")] = False,
) -> None:
    """List stored clearings, the newest first."""
    statuses = [_status(name) for name in status or ()]
    with connection.client() as client:
        found = client.list_clearings(
            market_id=market_id, request_id=request_id, statuses=statuses, since=since, until=until
        )
        shown = itertools.islice(found, limit or None)
        if json:
            print_json_lines(shown)
        else:
            _print_clearings(shown)
        if next(found, None):
            typer.echo("There are more; --limit 0 lists all.", err=True)


def _status(name: str) -> "Status.ValueType":
    from flexclear.v1.clearing_pb2 import Status

    known = {_word(value): value for value in Status.values() if value}
    if (word := name.lower().removeprefix("status_").replace("_", "-")) not in known:
        raise InvalidInputError([Fault("--status", f"{name!r} is none of {', '.join(known)}")])
    return known[word]


def _word(status: "Status.ValueType") -> str:
    from flexclear.v1.clearing_pb2 import Status

    return Status.Name(status).removeprefix("STATUS_").lower().replace("_", "-")


def _passes_for_secure(clearing: "Clearing") -> bool:
    """Whether its status hides that an ignored line limit does not hold."""
    has_secure_status = _word(clearing.status) in ("optimal", "feasible")
    return has_secure_status and clearing.HasField("secure") and not clearing.secure


def _print_clearings(clearings: Iterable["Clearing"]) -> None:
    rows = [
        (
            clearing.id,
            utc(clearing.create_time),
            clearing.market_id,
            _word(clearing.status) + ", not secure" * _passes_for_secure(clearing),
            f"{clearing.objective:,.2f}" if clearing.objective else "",
        )
        for clearing in clearings
    ]
    names = ("clearing", "received (UTC)", "market", "status", "objective, $")
    print_table(names, rows, "No stored clearing matches.")


def utc(time: "Timestamp") -> str:
    return f"{time.ToDatetime():%Y-%m-%d %H:%M:%S}"


def print_json_lines(messages: Iterable["Message"]) -> None:
    from google.protobuf.json_format import MessageToJson

    for message in messages:
        typer.echo(MessageToJson(message, preserving_proto_field_name=True, indent=None))


def print_table(names: Sequence[str], rows: Sequence[Sequence[str]], if_empty: str) -> None:
    from rich.console import Console
    from rich.table import Column, Table

    if not rows:
        typer.echo(if_empty, err=True)
        return
    columns = (Column(name, justify="right" if name.endswith("$") else "left") for name in names)
    table = Table(*columns, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*map(_printable, row))
    # Never narrowed to the terminal, which would cut the ids.
    Console(markup=False, emoji=False, highlight=False, width=2_000).print(table)
