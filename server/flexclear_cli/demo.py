"""The command that shows the whole service at work, with no set-up."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import typer

from flexclear_cli.connection import Connection
from flexclear_cli.inputs import with_inputs

if TYPE_CHECKING:
    from flexclear import Redispatch
    from flexclear.v1.clearing_pb2 import Clearing
    from flexclear.v1.request_pb2 import ClearRequest

app = typer.Typer()

_MARKET = "demo"
# Each VER's output as a share of the way from its schedule to its floor (−1) or ceiling (1).
_SWINGS = {
    "on schedule": (0, 0),
    "a breeze": (0.5, 0.25),
    "both at ceiling": (1, 1),
    "a front passes": (1, -1),
    "and moves on": (-1, 1),
    "both at floor": (-1, -1),
    "a gust beyond": (1.5, 0.5),
}


@app.command()
@with_inputs
def demo() -> None:
    """Clear the paper's six-bus market on a private server, then follow swings of the wind."""
    from flexclear._explain.words import is_secure
    from flexclear.samples import six_bus
    from flexclear_cli.showing import NOT_SECURE, Showing
    from flexclear_cli.terminal import console, solve_progress

    out, request = console(), six_bus()
    request.market_id = _MARKET
    out.print("1. Clear energy and flexibility together", style="bold")
    out.print(
        "Six buses, three generators and two wind farms (VERs), from H. Ye, IEEE Trans. Power "
        "Systems, 2018. Each farm bids for a range in which it may move freely.\n"
    )
    with Connection().client_or_local() as client:
        with solve_progress() as on_progress:
            clearing = client.clear(request, on_progress=on_progress)
        Showing().print_tables(request, clearing)
        if not is_secure(clearing):
            raise typer.Exit(NOT_SECURE)
        out.print("\n2. Follow the wind, with no further solve", style="bold")
        out.print("Each row is a query on one gRPC stream, answered from the cleared policy.")
        with client.redispatch_stream(_MARKET) as stream:
            answers = [stream.query(_outputs_mw(clearing, swing)) for swing in _SWINGS.values()]
    if not _print_swings(request, clearing, answers):
        raise typer.Exit(NOT_SECURE)
    out.print("\nNext, your own network: flexclear clear FILE --report report.html")


def _outputs_mw(clearing: "Clearing", swing: Sequence[float]) -> dict[str, float]:
    return {
        ver.id: ver.scheduled_mw + share * (ver.up_mw if share > 0 else ver.down_mw)
        for ver, share in zip(clearing.periods[0].vers, swing, strict=True)
    }


def _print_swings(
    request: "ClearRequest", clearing: "Clearing", answers: Sequence["Redispatch"]
) -> bool:
    """Whether every answer kept every limit."""
    from flexclear.studies._replay.audit import TOLERANCE_MW, Audit
    from flexclear_cli.report.listing import Listing
    from flexclear_cli.terminal import console, print_listing

    audit, rows, all_held = Audit(request.case), list[list[Any]](), True
    for name, answer in zip(_SWINGS, answers, strict=True):
        held = audit.excess_mw(request, clearing, answer).item() <= TOLERANCE_MW
        all_held &= held
        available_mw = answer.accepted_mw + answer.curtailed_mw
        outputs_mw = [*available_mw, answer.curtailed_mw.sum(), *answer.generator_mw]
        loading = audit.loading_percent(request, clearing, answer).item()
        rows.append([name, *outputs_mw, loading, "held" if held else "BROKEN"])
    names = (*answers[0].ver_ids, "spilt", *answers[0].generator_ids)
    header = ["wind", *(f"{name}\nMW" for name in names), "top line\n% limit", "limits"]
    note = "Balance, ramps, capacities and lines are checked by a power flow of their own."
    print_listing(console(), Listing("Re-dispatch", header, rows, note))
    return all_held
