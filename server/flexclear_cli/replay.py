"""The command that rolls a market through time."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flexclear.faults import Fault, InvalidInputError
from flexclear_cli.inputs import Source, _printable, print_notes, with_inputs
from flexclear_cli.showing import NOT_SECURE
from flexclear_cli.studies import Solving, StudyOutput, refuse_overridden

if TYPE_CHECKING:
    from flexclear.studies._replay.timeline import Timeline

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
        typer.Option(
            metavar="CSV",
            help="Each VER's output and each load zone's demand by time. RTS-GMLC has its own.",
        ),
    ] = None,
    uncertain_load: Annotated[
        bool,
        typer.Option(
            "--uncertain-load",
            help="For RTS-GMLC: forecast each area's load from its past, and follow the actual.",
        ),
    ] = False,
    policies: Annotated[
        str | None,
        typer.Option(
            metavar="NAMES",
            help="Some of dispatch-only, fixed-participation, surrogate, lifted and plants-alone, "
            "with commas between (default: all that apply).",
        ),
    ] = None,
    checkpoint: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Keep progress here, and resume from it if it exists."),
    ] = None,
) -> None:
    """Clear FILE period by period, follow actual outputs and demand, and compare the policies."""
    output.check(*source.paths(), actuals, checkpoint)
    refuse_overridden(source, policy="a replay takes --policies", mode="a replay takes --policies")
    if actuals and uncertain_load:
        cause = "not with --actuals; give --load-band, and the zones' demand in that table"
        raise InvalidInputError([Fault("--uncertain-load", cause)])
    from flexclear.studies._policies import policies_for
    from flexclear.studies._replay import rolling, summary
    from flexclear.studies._replay.commitment import CommitmentError
    from flexclear.studies._replay.journal import Journal
    from flexclear_cli.report import replay_page
    from flexclear_cli.terminal import step_progress

    names = [] if policies is None else _policy_names(policies)
    timeline = _file_timeline(source, actuals) if actuals else _rts_timeline(source, uncertain_load)
    names = names or policies_for(timeline.request(0).case)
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
    from flexclear.studies._replay.actuals import read_actuals
    from flexclear.studies._replay.timeline import from_request, notes_on

    request = source.read()
    if not request.case.vers and not request.case.load_zones:
        cause = "is empty and there is no load zone, so there is nothing to replay"
        raise InvalidInputError([Fault("case.vers", cause)])
    actual_mw, notes = read_actuals(actuals, request.case, source.imports.options())
    print_notes([*notes, *notes_on(request.case)])
    return from_request(request, actual_mw)


def _rts_timeline(source: Source, uncertain_load: bool) -> "Timeline":
    from flexclear.formats import RtsGmlc
    from flexclear.formats._rts import source_folder
    from flexclear.studies._replay.timeline import from_rts, notes_on
    from flexclear_server.intake.validation import request_faults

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
    whole = data.request(imports, uncertain_load=uncertain_load)
    print_notes([*whole.notes, *notes_on(whole.request.case)])
    source.market.apply(whole.request)
    if faults := request_faults(whole.request):
        raise InvalidInputError(map(whole.locate, faults))
    return from_rts(data, imports, whole.request, uncertain_load=uncertain_load)
