"""The commands that set several clearings side by side."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from flexclear.faults import Fault, InvalidInputError
from flexclear_cli.connection import Connection
from flexclear_cli.flags import Threads
from flexclear_cli.inputs import Source, with_inputs
from flexclear_cli.outputs import (
    Target,
    check_targets,
    output_flag,
    until_reader_leaves,
    write_all,
)
from flexclear_cli.showing import NOT_SECURE

if TYPE_CHECKING:
    import pandas as pd

    from flexclear import Client
    from flexclear_cli.report.listing import Listing

app = typer.Typer()

_MOST_DEFAULT_WORKERS = 8


def _solving(name: str, metavar: str, text: str, **limits: Any) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel="Solving", **limits)


@dataclass(frozen=True)
class Solving:
    connection: Connection
    workers: Annotated[
        int | None, _solving("--workers", "N", "Solver processes (default: one a core).", min=1)
    ] = None
    cluster: Annotated[
        str | None, _solving("--cluster", "ADDRESS", "Solve on this Dask scheduler instead.")
    ] = None
    threads: Threads = None

    @contextmanager
    def client(self, jobs: int) -> Iterator["Client"]:
        from flexclear_server.service.jobs.cores import usable_cores

        if self.workers and (self.connection.server or self.cluster):
            cause = "not with --server or --cluster, which have their own"
            raise InvalidInputError([Fault("--workers", cause)])
        workers = min(self.workers or min(usable_cores(), _MOST_DEFAULT_WORKERS), jobs)
        with self.connection.client_or_local(workers, self.cluster, self.threads) as client:
            yield client


@dataclass(frozen=True)
class StudyOutput:
    csv: Annotated[bool, output_flag("--csv", None, "Print CSV with every digit.")] = False
    report: Annotated[
        Path | None, output_flag("--report", "FILE", "Write plots (.html) that work offline.")
    ] = None

    def check(self, *sources: Path | None) -> None:
        check_targets([Target("--report", self.report, (".html", ".htm"))], sources)

    def show(
        self, frame: "pd.DataFrame", listings: list["Listing"], page: Callable[[], str]
    ) -> None:
        from flexclear._spreadsheet import Grid, csv_bytes
        from flexclear_cli.terminal import console, print_listing

        with until_reader_leaves():
            if self.csv:
                rows = frame.astype(object).mask(frame.isna(), None).to_numpy().tolist()
                typer.echo(csv_bytes(Grid(list(frame.columns), rows)), nl=False)
            else:
                for listing in listings:
                    print_listing(console(), listing)
        write_all((self.report, lambda path: path.write_text(page(), "utf-8")))


def refuse_overridden(source: Source, **causes: str) -> None:
    """Refuse the market flags that a command would otherwise ignore."""
    study = "a study is not published, and each of its clearings is new"
    causes = {"market_id": study, "request_id": study} | causes
    if given := [name for name in causes if getattr(source.market, name) is not None]:
        raise InvalidInputError(
            Fault("--" + name.replace("_", "-"), causes[name]) for name in given
        )


@app.command()
@with_inputs
def compare(
    source: Source,
    output: StudyOutput,
    solving: Solving,
    samples: Annotated[
        int,
        typer.Option(
            min=1, max=1_000_000, metavar="N", help="Draws of output and demand a period."
        ),
    ] = 2_000,
    sample_seed: Annotated[int, typer.Option(min=0, metavar="N", help="Decides the draws.")] = 0,
) -> None:
    """Clear FILE under each policy, and with its plants alone if it has portfolios."""
    output.check(*source.paths())
    refuse_overridden(source, policy="compare runs every policy")
    from flexclear import studies
    from flexclear.studies._policies import policies_for
    from flexclear_cli.report import study_pages
    from flexclear_cli.terminal import step_progress

    imported = source.imported()
    request, jobs = imported.request, len(policies_for(imported.request.case))
    with step_progress() as on_progress, solving.client(jobs) as client:
        told = partial(on_progress, "policies")
        study = studies.compare(
            client, request, samples=samples, seed=sample_seed, on_progress=told
        )
    listings = study_pages.comparison_listings(study, samples)
    page = partial(study_pages.comparison_page, request.case.name, study, listings, imported.notes)
    output.show(study.totals, listings, page)
    raise typer.Exit(0 if study.totals["secure"].all() else NOT_SECURE)


@app.command()
@with_inputs
def sweep(
    source: Source,
    output: StudyOutput,
    solving: Solving,
    vary: Annotated[
        Literal[
            "up-bid",
            "down-bid",
            "up-bid-quadratic",
            "down-bid-quadratic",
            "energy-offer",
            "demand-bid",
            "ramp-scale",
            "error-scale",
        ],
        typer.Option(
            metavar="NAME",
            help="up-bid, down-bid, up-bid-quadratic, down-bid-quadratic, energy-offer, "
            "demand-bid, ramp-scale or error-scale.",
        ),
    ],
    first: Annotated[float, typer.Option("--from", metavar="VALUE", help="The first value.")],
    last: Annotated[float, typer.Option("--to", metavar="VALUE", help="The last value.")],
    steps: Annotated[
        int, typer.Option(min=2, max=10_000, metavar="N", help="How many, evenly spaced.")
    ] = 11,
    ids: Annotated[
        list[str] | None, typer.Option("--id", metavar="ID", help="Whose to vary (default: all).")
    ] = None,
    shown_ids: Annotated[
        list[str] | None,
        output_flag("--show-ver", "ID", "Add the range and prices of this VER, portfolio or zone."),
    ] = None,
) -> None:
    """Clear FILE again and again as a bid, the ramps or the forecast error changes."""
    output.check(*source.paths())
    refuse_overridden(source)
    from flexclear import studies
    from flexclear.studies._sweep import PARAMETERS, sweep_faults
    from flexclear_cli.report import study_pages
    from flexclear_cli.terminal import step_progress

    imported = source.imported()
    request, case = imported.request, imported.request.case
    ids, shown_ids = ids or [], list(dict.fromkeys(shown_ids or []))
    # Twelve digits, so that a step of 0.1 gives 0.3 and not 0.30000000000000004.
    values = [float(f"{first + (last - first) * n / (steps - 1):.12g}") for n in range(steps)]
    flags = {"parameter": "--vary", "values": "--from, --to", "ids": "--id"}
    faults = [
        Fault(flags.get(fault.field, fault.field), fault.description)
        for fault in sweep_faults(request, vary, values, ids)
    ]
    known = {ver.id for ver in case.vers} | {portfolio.id for portfolio in case.portfolios}
    known |= {zone.id for zone in case.load_zones}
    faults += [
        Fault("--show-ver", f"the case has no VER, portfolio or load zone {name!r}")
        for name in sorted(set(shown_ids) - known)
    ]
    if faults:
        raise InvalidInputError(faults)
    with step_progress() as on_progress, solving.client(jobs=steps) as client:
        told = partial(on_progress, "clearings")
        study = studies.sweep(client, request, vary, values, ids=ids, on_progress=told)
    label = f"{vary}\n{PARAMETERS[vary].unit}"
    listings = study_pages.sweep_listings(study, label, shown_ids)
    page = partial(
        study_pages.sweep_page, case.name, study, label, shown_ids, listings, imported.notes
    )
    output.show(study_pages.with_vers(study, shown_ids), listings, page)
    raise typer.Exit(0 if study.totals["secure"].all() else NOT_SECURE)
