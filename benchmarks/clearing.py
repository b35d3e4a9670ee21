"""How fast markets clear, as Markdown tables.

Run `python -m benchmarks.clearing --help`. It needs the `dev` extra.
"""

import multiprocessing
import os
from collections.abc import Callable, Iterator
from enum import StrEnum
from pathlib import Path
from statistics import median
from typing import Annotated, Any

import typer

from benchmarks import _cases, _timing
from benchmarks._timing import Timed

Sources = dict[str, Path | str]
Rows = Iterator[list[str]]


class Table(StrEnum):
    SPEED = "speed"
    VARIANTS = "variants"
    ROLLING = "rolling"
    DEADLINE = "deadline"
    PERIODS = "periods"
    OUTAGES = "outages"


def apart(function: Callable[..., Any], *arguments: object, **options: object) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments, options)


def speed(sources: Sources, judge: Path | None, with_baseline: bool) -> Rows:
    baselines = {}
    for name, source in sources.items() if with_baseline else ():
        baselines[name] = apart(_timing.baseline, source)
        typer.echo(f"baseline of {name}: {baselines[name]}", err=True)
    yield ["case", "s", "baseline, s", "ratio", "PyPSA, s", "MB", "gap", "rounds", "time", "result"]
    for name, source in sources.items():
        timed = apart(_timing.clearing, source, judge)
        compared = ["", "", ""]
        if with_baseline:
            seconds, ending = baselines[name]
            compared = [
                f"{seconds:.3g} ({ending})",
                f"{seconds / timed.seconds:.3g}",
                f"{apart(_timing.plain_dispatch, source):.2g}",
            ]
        longest = sorted(timed.stage_seconds.items(), key=lambda stage: -stage[1])[:2]
        stages = ", ".join(f"{stage} {seconds / timed.seconds:.0%}" for stage, seconds in longest)
        figures = [f"{timed.peak_mb:.0f}", f"{timed.gap:.0e}", str(timed.rounds), stages]
        yield [name, f"{timed.seconds:.3g}", *compared, *figures, outcome(timed)]


def variants(sources: Sources, judge: Path | None) -> Rows:
    changes = {
        "lifted": {"policy": "POLICY_LIFTED"},
        "range search": {"mode": "MODE_RANGE_SEARCH"},
        "at best cost": {"mode": "MODE_RANGE_SEARCH_AT_BEST_COST"},
    }
    yield ["case", "surrogate, s", *(f"{name}, ratio" for name in changes), "result"]
    for name, source in sources.items():
        plain, *others = (
            apart(_timing.clearing, source, judge, **options) for options in ({}, *changes.values())
        )
        ratios = [f"{other.seconds / plain.seconds:.2g}" for other in others]
        yield [name, f"{plain.seconds:.3g}", *ratios, outcome(plain, *others)]


def rolling(sources: Sources, judge: Path | None) -> Rows:
    yield ["case", "cold, s", "warm, s", "ratio", "objectives differ by", "result"]
    for name, source in sources.items():
        pairs = apart(_timing.rolling, source, judge)
        warm, cold = (median(each.seconds for each in side) for side in zip(*pairs, strict=True))
        differ = max(abs(one.objective / other.objective - 1) for one, other in pairs)
        figures = [f"{cold:.3g}", f"{warm:.3g}", f"{cold / warm:.2g}", f"{differ:.0e}"]
        yield [name, *figures, outcome(*(each for pair in pairs for each in pair))]


def deadline(sources: Sources, judge: Path | None) -> Rows:
    yield ["case", "limit, s", "answered after, s", "proven gap", "result"]
    for name, source in sources.items():
        for limit in (2, 10, 30):
            timed = apart(_timing.clearing, source, judge, time_limit_seconds=limit)
            yield [name, str(limit), f"{timed.seconds:.2f}", f"{timed.gap:.2%}", outcome(timed)]


def periods(sources: Sources, judge: Path | None) -> Rows:
    yield ["case", "12 periods, s", "120 periods, s", "time ratio", "memory ratio", "result"]
    for name, source in sources.items():
        few, many = (apart(_timing.clearing, source, judge, count) for count in (12, 120))
        ratios = [f"{many.seconds / few.seconds:.2g}", f"{many.peak_mb / few.peak_mb:.2g}"]
        yield [name, f"{few.seconds:.3g}", f"{many.seconds:.3g}", *ratios, outcome(few, many)]


def outages(sources: Sources, _: Path | None) -> Rows:
    options = {"all_single_outages": True, "penalties": {"line_overload_price": 1000}}
    yield ["case", "s", "MB", "gap", "rounds", "result"]
    for name, source in sources.items():
        timed = apart(_timing.clearing, source, None, time_limit_seconds=300, **options)
        figures = [f"{timed.peak_mb:.0f}", f"{timed.gap:.0e}", str(timed.rounds)]
        yield [name, f"{timed.seconds:.3g}", *figures, outcome(timed)]


def outcome(*results: Timed) -> str:
    return "; ".join(sorted({f"{each.status}, {each.verdict}" for each in results}))


def main(
    table: Annotated[Table, typer.Argument()] = Table.SPEED,
    names: Annotated[list[str] | None, typer.Argument(help="Default: every case.")] = None,
    cases: Annotated[Path | None, typer.Option(help="A folder of further requests.")] = None,
    judge: Annotated[
        Path | None, typer.Option(help="A script that takes a request and its clearing as JSON.")
    ] = None,
    baseline: Annotated[bool, typer.Option(help="Time METHOD_FULL and PyPSA too.")] = True,
) -> None:
    # As in the server's workers.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    known: Sources = {**(_cases.request_files(cases) if cases else {})}
    known.update({name: name for name in _cases.BUILT})
    if unknown := set(names or ()) - set(known):
        raise typer.BadParameter(f"{sorted(unknown)} not among {list(known)}")
    sources = {name: known[name] for name in names or known}
    tables = {f.__name__: f for f in (variants, rolling, deadline, periods, outages)}
    rows = (
        speed(sources, judge, baseline) if table is Table.SPEED else tables[table](sources, judge)
    )
    for index, row in enumerate(rows):
        typer.echo(f"| {' | '.join(row)} |" + ("" if index else "\n|" + " --- |" * len(row)))


if __name__ == "__main__":
    typer.run(main)
