"""The clearing benchmark's tables. Each function gives one market's rows, as cells by heading."""

import math
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from benchmarks import _cases, _check
from benchmarks._markets import SEED
from benchmarks._timing import Timed, timed, timed_peer
from flexclear.v1.clearing_pb2 import STATUS_RELAXED
from flexclear.v1.request_pb2 import ClearRequest

Row = dict[str, str]

LIMIT_SECONDS, _LARGE_LIMIT_SECONDS, _DEADLINES_SECONDS = 300, 120, (2, 10, 30)
_GAP, _GAP_WITH_OUTAGES, _DISPATCH_GAP = 1e-4, 1e-3, 1e-6


@dataclass(frozen=True)
class Settings:
    """The command's options, by the same names."""

    threads: int = 1
    gap: float | None = None
    limit: float | None = None
    seed: int = SEED
    against: Path | None = None
    judge: Path | None = None
    peer: bool = False
    baseline: bool = False
    baseline_limit: float = LIMIT_SECONDS

    def ours(
        self, request: ClearRequest, limit: float = LIMIT_SECONDS, after: ClearRequest | None = None
    ) -> Timed:
        return _noted(
            "this checkout", timed(request, self.limit or limit, after=after, threads=self.threads)
        )

    def other(self, ours: Timed) -> Timed:
        assert self.against
        return _noted("the other", timed(ours.request, ours.limit_seconds, checkout=self.against))

    def at_operators_gap(self, request: ClearRequest) -> ClearRequest:
        gap = _GAP_WITH_OUTAGES if _cases.has_outages(request) else _GAP
        return _cases.changed(request, relative_gap=self.gap or gap)

    def at_own_gap(self, request: ClearRequest) -> ClearRequest:
        return _cases.changed(request, relative_gap=self.gap) if self.gap else request

    def result(self, run: Timed, name: str = "") -> str:
        """The status, and the checks' verdict. A judge may know the figures of the case `name`."""
        request, clearing, started = run.request, run.clearing, time.perf_counter()
        if not clearing.periods:
            return run.status
        unknown = _check.unknown_features(request)
        found = [] if unknown else _check.faults(request, clearing)
        verdict = f"not checked ({', '.join(unknown)})" if unknown else "checked"
        if self.judge and clearing.status != STATUS_RELAXED and not request.case.portfolios:
            known = name if run.is_proven and not self.gap else ""
            found += _check.judged(self.judge, request, clearing, known or "request")
            verdict += ", judged"
        print(
            f"  checks: {time.perf_counter() - started:.1f} s", *found, sep="\n  ", file=sys.stderr
        )
        return f"{run.status}, {f'FAILED: {found[0]}' if found else verdict}"


def look_ahead(name: str, request: ClearRequest, settings: Settings) -> Iterator[Row]:
    request = settings.at_operators_gap(request)
    ours = settings.ours(request)
    result, first = settings.result(ours, name), ours.clearing.first_period
    floor = settings.ours(_dispatch_only(request))
    prices = "final" if first.prices_final else "not final"
    row = {"gap asked": f"{request.options.relative_gap:.0e}"} | _times(ours) | _answer(ours)
    row["first period's gap, prices"] = (
        f"{first.relative_gap:.1e}, {prices}" if ours.clearing.periods else ""
    )
    row |= {"MB": _figure(ours.peak_mb), "dispatch only, s": _counted(floor)}
    if settings.against:
        other = settings.other(ours)
        first_seconds = other.counted_first_answer_seconds
        row |= _comparison(ours, other) | {
            "other's first answer, s": _figure(first_seconds),
            "times sooner": _figure(first_seconds / ours.counted_first_answer_seconds),
        }
    floor_result = settings.result(floor)
    yield row | {"result": result + f"; dispatch only {floor_result}" * ("FAILED" in floor_result)}


def dispatch(name: str, request: ClearRequest, settings: Settings) -> Iterator[Row]:
    request = settings.at_own_gap(_dispatch_only(request))
    ours = settings.ours(request)
    row, result = _times(ours) | {"MB": _figure(ours.peak_mb)}, settings.result(ours)
    if settings.against:
        row |= _comparison(ours, settings.other(ours))
    if settings.peer:
        # Egret would cut quadratic curves into two chords, which is another market.
        is_linear = not any(offer.cost.quadratic for offer in request.bids.energy_offers)
        seconds, cost = timed_peer(request, ours.limit_seconds) if is_linear else (math.nan,) * 2
        row |= {
            "Egret, s": "≥ " * (seconds >= ours.limit_seconds) + _figure(seconds),
            "times faster than Egret": _figure(seconds / ours.counted_seconds),
            "Egret's cost differs by": _difference(cost, ours.clearing.objective),
        }
    yield row | {"result": result}


def rolling(name: str, request: ClearRequest, settings: Settings) -> Iterator[Row]:
    before = settings.at_operators_gap(request)
    # Only a market with an id starts from its last clearing.
    before.market_id = name
    rolled = _cases.rolled_on(before, settings.seed)
    warm, cold = settings.ours(rolled, after=before), settings.ours(rolled)
    results = {settings.result(warm), settings.result(cold)}
    if not warm.clearing.statistics.warm_start:
        results.add("no warm start")
    yield {
        "cold, s": _counted(cold),
        "cold CPU, s": _figure(cold.cpu_seconds),
        "warm, s": _counted(warm),
        "warm CPU, s": _figure(warm.cpu_seconds),
        "times faster": _figure(cold.counted_seconds / warm.counted_seconds),
        "objectives differ by": _difference(warm.clearing.objective, cold.clearing.objective),
        "result": "; ".join(sorted(results)),
    }


def large(name: str, request: ClearRequest, settings: Settings) -> Iterator[Row]:
    ours = settings.ours(settings.at_operators_gap(request), _LARGE_LIMIT_SECONDS)
    row = _times(ours) | _answer(ours) | {"MB": _figure(ours.peak_mb)}
    result = settings.result(ours, name)
    if settings.against:
        other = settings.other(ours)
        row["other's gap"] = _gap(other) if other.clearing.periods else other.status
    yield row | {"result": result}


def speed(name: str, request: ClearRequest, settings: Settings) -> Iterator[Row]:
    ours = settings.ours(settings.at_own_gap(request))
    stages, result = ours.clearing.statistics.stage_seconds, settings.result(ours, name)
    longest = sorted(stages, key=lambda stage: -stages[stage])[:2]
    row = _times(ours) | {
        "proven gap": _gap(ours),
        "MB": _figure(ours.peak_mb),
        "tie-breaking": f"{stages.get('ties', 0) / ours.seconds:.0%}",
        "longest stages": ", ".join(f"{s} {stages[s] / ours.seconds:.0%}" for s in longest),
    }
    if settings.against:
        row |= _comparison(ours, settings.other(ours))
    if settings.baseline:
        row |= _baseline(ours, settings.baseline_limit)
    yield row | {"result": result}


def deadline(name: str, request: ClearRequest, settings: Settings) -> Iterator[Row]:
    for limit in [settings.limit] if settings.limit else _DEADLINES_SECONDS:
        ours = settings.ours(settings.at_own_gap(request), limit)
        yield {
            "limit, s": f"{limit:g}",
            "answered after, s": f"{ours.seconds:.2f}",
            "CPU, s": _figure(ours.cpu_seconds),
            "late by, s": f"{max(ours.seconds - limit, 0):.2f}",
            "proven gap": _gap(ours),
            "result": settings.result(ours),
        }
        if ours.is_proven:
            return


def _baseline(ours: Timed, limit_seconds: float) -> Row:
    """METHOD_FULL's time inside the solver, with the better of warm and cold rounds."""
    request = _cases.changed(ours.request, method="METHOD_FULL")
    warm = _noted("baseline, warm rounds", timed(request, limit_seconds))
    runs = {"warm": warm}
    # PIQP starts every round cold. Cold LP rounds need only run until they have lost.
    if _cases.is_quadratic(request):
        runs = {"cold": warm}
    elif warm.clearing.status:
        cold = timed(request, min(limit_seconds, warm.seconds), cold_rounds=True)
        runs["cold"] = _noted("baseline, cold rounds", cold)
    finished = {rounds: run for rounds, run in runs.items() if run.is_proven}
    rounds, best = min(
        (finished or runs).items(), key=lambda each: each[1].clearing.statistics.solver_seconds
    )
    seconds, bound = best.clearing.statistics.solver_seconds, "" if finished else "≥ "
    if not seconds or math.isnan(best.counted_seconds):
        return {"baseline, s": best.status, "times faster than baseline": ""}
    return {
        "baseline, s": f"{bound}{_figure(seconds)} ({rounds})",
        "times faster than baseline": bound + _figure(seconds / ours.counted_seconds),
    }


def _dispatch_only(request: ClearRequest) -> ClearRequest:
    return _cases.changed(_cases.dispatch_only(request), relative_gap=_DISPATCH_GAP)


def _noted(who: str, run: Timed) -> Timed:
    """Show a run at once, as the rest of its row may take minutes."""
    figures = f"{_figure(run.seconds)} s, {run.status}, gap {_gap(run)}"
    print(f"  {who}: {figures}, objective {run.clearing.objective:,.2f}", file=sys.stderr)
    if not run.clearing.periods and run.clearing.message:
        print(f"    {run.clearing.message.splitlines()[0]}", file=sys.stderr)
    return run


def _times(run: Timed) -> Row:
    return {"s": _figure(run.seconds), "CPU, s": _figure(run.cpu_seconds)}


def _answer(run: Timed) -> Row:
    seconds = run.first_answer_seconds if run.clearing.periods else math.nan
    return {"first answer, s": _figure(seconds), "proven gap": _gap(run)}


def _comparison(ours: Timed, other: Timed) -> Row:
    ratio = other.counted_seconds / ours.counted_seconds
    return {"other, s": _counted(other), "times faster": _figure(ratio)}


def _counted(run: Timed) -> str:
    if run.is_proven:
        return _figure(run.counted_seconds)
    if math.isnan(run.counted_seconds):
        return run.status
    return f"≥ {_figure(run.counted_seconds)} (gap {_gap(run)})"


def _gap(run: Timed) -> str:
    return f"{run.clearing.relative_gap:.1e}" if run.clearing.periods else "none"


def _difference(value: float, reference: float) -> str:
    return f"{value / reference - 1:+.0e}" if reference and not math.isnan(value) else ""


def _figure(value: float) -> str:
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
