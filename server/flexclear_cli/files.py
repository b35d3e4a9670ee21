"""The commands that read and write requests without solving them."""

from collections.abc import Sized
from pathlib import Path
from typing import Annotated

import typer

from flexclear_cli.inputs import Source, with_inputs

app = typer.Typer()


@app.command("import")
@with_inputs
def import_(source: Source) -> None:
    """Print FILE as a request in JSON, with every assumption on standard error."""
    from flexclear.formats import to_json

    typer.echo(to_json(source.imported(to_clear=False).request), nl=False)


@app.command()
@with_inputs
def export(
    source: Source,
    target: Annotated[
        Path,
        typer.Argument(
            metavar="TARGET",
            help="A workbook (.xlsx), a folder for CSV tables (no suffix), .json or .json.gz.",
        ),
    ],
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace TARGET.")] = False,
    all_sheets: Annotated[
        bool, typer.Option("--all-sheets", help="Give a workbook every sheet, even if empty.")
    ] = False,
) -> None:
    """Write FILE as tables to edit in a spreadsheet. Every command reads them back."""
    from flexclear._spreadsheet import file_faults
    from flexclear.faults import Fault, InvalidInputError
    from flexclear.formats import write_request

    with file_faults(target, "written"):
        is_taken = any(target.iterdir()) if target.is_dir() else target.exists()
    if is_taken and not overwrite:
        raise InvalidInputError([Fault(str(target), "exists; give --overwrite to replace it")])
    # Unchecked, since a spreadsheet is where a faulty case gets mended.
    request = source.imported(check=False, to_clear=False).request
    write_request(request, target, all_sheets=all_sheets)
    typer.echo(f"Wrote {target}.", err=True)


@app.command()
@with_inputs
def validate(source: Source) -> None:
    """List every fault in FILE, without solving it."""
    case = source.read().case
    counts = {
        "buses": len(case.buses),
        "lines": len(case.lines),
        "generators": len(case.generators),
        "storage": len(case.storage),
        "VERs": len(case.vers),
        "loads": len(case.loads),
        "contingencies": len(case.contingencies),
        "periods": case.periods or 1,
    }
    rarer: dict[str, Sized] = {
        "portfolios": case.portfolios,
        "load zones": case.load_zones,
        "DC links": case.dc_links,
        "interfaces": case.interfaces,
        "reserve products": case.reserve_products,
    }
    counts |= {name: len(items) for name, items in rarer.items() if items}
    typer.echo("Valid. " + ", ".join(f"{name}: {count:,}" for name, count in counts.items()))
