"""The commands that read and write requests without solving them."""

import typer

from flexclear_server.cli.inputs import Source, with_inputs

app = typer.Typer()


@app.command("import")
@with_inputs
def import_(source: Source) -> None:
    """Print FILE as a request in JSON, with every assumption on standard error."""
    from flexclear.formats import to_json

    typer.echo(to_json(source.read()), nl=False)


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
    typer.echo("Valid. " + ", ".join(f"{name}: {count:,}" for name, count in counts.items()))
