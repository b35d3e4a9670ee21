"""The command that rolls a market through time."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flexclear.faults import Fault, InvalidInputError
from flexclear_server.cli.inputs import Source, _printable, print_notes, with_inputs
from flexclear_server.cli.showing import NOT_SECURE
from flexclear_server.cli.studies import Solving, StudyOutput, refuse_overridden

if TYPE_CHECKING:
    from flexclear_server.replay.timeline import Timeline

app = typer.Typer()

_RTS_INTERVAL_MINUTES = 5
_DAY_MINUTES = 24 * 60


@app.command()
@with_inputs
def replay(
    source: Source,
    output: StudyOutput,
    solving: Solving,
    actuals: Annotated[
        Path | None,
        typer.Option(metavar="CSV", help="Each VER's output by time. RTS-GMLC has its own."),
    ] = None,
    policies: Annotated[
        str,
        typer.Option(metavar="NAMES", help="Those to compare, with commas between."),
    ] = "dispatch-only, fixed-participation, surrogate, lifted",
    checkpoint: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Keep progress here, and resume from it if it exists."),
    ] = None,
) -> None:
    """Clear FILE period by period, follow actual VER outputs, and compare the policies."""
    output.check(source.file, actuals, checkpoint)
    refuse_overridden(source, policy="a replay takes --policies", mode="a replay takes --policies")
    from flexclear_server.cli.terminal import step_progress
    from flexclear_server.replay import rolling, summary
    from flexclear_server.replay.commitment import CommitmentError
    from flexclear_server.replay.journal import Journal
    from flexclear_server.report import replay_page

    names = _policy_names(policies)
    timeline = _file_timeline(source, actuals) if actuals else _rts_timeline(source)
    prices = (
        f"{field.name} {price:,g}" for field, price in timeline.options.penalties.ListFields()
    )
    print_notes([f"Penalties in $/MWh: {', '.join(prices)}."])
    journal = Journal(timeline.fingerprint, checkpoint)
    try:
        with step_progress() as on_progress, solving.client(jobs=len(names)) as client:
            rolling.replay(client, timeline, names, journal, on_progress)
    except CommitmentError as error:
        typer.echo(f"error: {_printable(str(error))}", err=True)
        raise typer.Exit(NOT_SECURE) from None
    intervals = summary.interval_frame(timeline, journal, names)
    totals = summary.totals_frame(intervals)
    listings = replay_page.replay_listings(timeline, totals)
    output.show(totals, listings, partial(replay_page.replay_page, timeline, intervals, listings))
    failed = totals[["guaranteed_violations", "uncleared_intervals"]].to_numpy().any()
    raise typer.Exit(NOT_SECURE if failed else 0)


def _policy_names(text: str) -> list[str]:
    from flexclear.studies._policies import POLICIES

    names = list(dict.fromkeys(name.strip() for name in text.split(",")))
    if unknown := [name for name in names if name not in POLICIES]:
        known = ", ".join(POLICIES)
        raise InvalidInputError(Fault("--policies", f"{n!r} is none of {known}") for n in unknown)
    return names


def _file_timeline(source: Source, actuals: Path) -> "Timeline":
    from flexclear_server.replay.actuals import read_actuals
    from flexclear_server.replay.timeline import from_request

    request = source.read()
    if not request.case.vers:
        raise InvalidInputError([Fault("case.vers", "is empty, so there is nothing to replay")])
    actual_mw, notes = read_actuals(actuals, request.case, source.imports.options())
    print_notes(notes)
    if any(store.HasField("final_min_mwh") for store in request.case.storage):
        print_notes(["Left out final_min_mwh, since no clearing of a replay sees the end."])
    return from_request(request, actual_mw)


def _rts_timeline(source: Source) -> "Timeline":
    from flexclear.formats import RtsGmlc
    from flexclear.formats._rts import source_folder
    from flexclear_server.market.validation import request_faults
    from flexclear_server.replay.timeline import from_rts

    if not (source.file.is_dir() and source_folder(source.file)):
        raise InvalidInputError([Fault("--actuals", "is needed unless FILE is an RTS-GMLC folder")])
    if source.imports.load_mw is not None:
        cause = "would give every interval that load; export the horizon, and replay that"
        raise InvalidInputError([Fault("--load-mw", cause)])
    imports = source.imports.options()
    minutes = imports.interval_minutes or _RTS_INTERVAL_MINUTES
    periods = imports.periods or max(1, int(_DAY_MINUTES / max(minutes, _RTS_INTERVAL_MINUTES)))
    imports = replace(imports, interval_minutes=minutes, periods=periods)
    data = RtsGmlc(source.file, imports)
    whole = data.request(imports)
    print_notes(whole.notes)
    source.market.apply(whole.request)
    if faults := request_faults(whole.request):
        raise InvalidInputError(map(whole.locate, faults))
    return from_rts(data, imports, whole.request)
