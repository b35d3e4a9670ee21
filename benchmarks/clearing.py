"""How fast markets clear, as Markdown tables.

Run `python -m benchmarks.clearing --help`. It needs the `dev` extra. It exits with status 1 if a
result fails its check.
"""

from enum import StrEnum
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from benchmarks import _cases, _markets, _tables


class Table(StrEnum):
    LOOK_AHEAD = "look-ahead"
    DISPATCH = "dispatch"
    ROLLING = "rolling"
    LARGE = "large"
    SPEED = "speed"
    DEADLINE = "deadline"


_HOURS = [name for name, recipe in _markets.LOOK_AHEAD.items() if not recipe.outages]
# Each table's rows, and the built markets that it times unless others are named.
_TABLES = {
    Table.LOOK_AHEAD: (_tables.look_ahead, _markets.LOOK_AHEAD),
    Table.DISPATCH: (_tables.dispatch, _markets.LOOK_AHEAD),
    Table.ROLLING: (_tables.rolling, _HOURS),
    Table.LARGE: (_tables.large, _markets.LARGE),
    Table.SPEED: (_tables.speed, _markets.ONE_PERIOD),
    Table.DEADLINE: (_tables.deadline, _markets.LOOK_AHEAD),
}


def main(
    table: Annotated[Table, Argument()] = Table.LOOK_AHEAD,
    names: Annotated[
        list[str] | None, Argument(help="Default: the table's own markets, and all of --cases.")
    ] = None,
    cases: Annotated[
        Path | None, Option(exists=True, file_okay=False, help="A folder of further requests.")
    ] = None,
    against: Annotated[
        Path | None, Option(exists=True, file_okay=False, help="Time this checkout too.")
    ] = None,
    threads: Annotated[int, Option(min=1, help="For this checkout's solves.")] = 1,
    gap: Annotated[float | None, Option(help="In place of the table's own.")] = None,
    limit: Annotated[float | None, Option(help="Seconds, in place of the table's own.")] = None,
    seed: Annotated[int, Option(help="Of the built markets and their moves.")] = _markets.SEED,
    judge: Annotated[
        Path | None,
        Option(exists=True, help="A script that takes a request and its clearing as JSON files."),
    ] = None,
    peer: Annotated[bool, Option(help="In `dispatch`, time Egret too.")] = False,
    baseline: Annotated[bool, Option(help="In `speed`, time METHOD_FULL too.")] = False,
    baseline_limit: Annotated[
        float, Option(help="Seconds for each of the baseline's runs.")
    ] = _tables.LIMIT_SECONDS,
) -> None:
    rows_of, own_names = _TABLES[table]
    files = _cases.request_files(cases) if cases else {}
    sources = _markets.RECIPES | files
    if unknown := [name for name in names or () if name not in sources]:
        raise typer.BadParameter(f"{', '.join(unknown)} not among {', '.join(sources)}")
    if against and not (against / "server" / "flexclear_server").is_dir():
        raise typer.BadParameter(f"{against} is no checkout of flexclear")
    if peer and not find_spec("egret"):
        raise typer.BadParameter('--peer needs Egret: pip install -e ".[peer]"')
    settings = _tables.Settings(
        threads, gap, limit, seed, against, judge, peer, baseline, baseline_limit
    )
    results = []
    for name in names or dict.fromkeys([*own_names, *files]):
        typer.echo(name, err=True)
        for row in rows_of(name, _cases.load(sources[name], seed), settings):
            if not results:
                typer.echo(f"| case | {' | '.join(row)} |\n| --- |{' --- |' * len(row)}")
            typer.echo(f"| `{name}` | {' | '.join(row.values())} |")
            results.append(row["result"])
    if any("FAILED" in result for result in results):
        raise typer.Exit(1)


if __name__ == "__main__":
    typer.run(main)
