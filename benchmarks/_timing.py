"""One measurement a function. Each runs in a process of its own, so that its peak is its own."""

import resource
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import _cases
from flexclear.faults import InvalidInputError
from flexclear.formats import to_json
from flexclear.v1.clearing_pb2 import Clearing, Status
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server import engine

BASELINE_SECONDS = 600
_BASELINE_BYTES = 12 * 2**30
_ROLLS = 3


@dataclass(frozen=True)
class Timed:
    seconds: float
    peak_mb: float
    status: str
    objective: float
    gap: float
    rounds: int
    stage_seconds: dict[str, float]
    verdict: str


def clearing(source: Path | str, judge: Path | None, periods: int = 0, **options: object) -> Timed:
    request = _cases.load(source, **options)
    if periods:
        _cases.stretch(request, periods)
    engine.warm_up()
    # Under its own name, the judge also compares a file with its expected figures.
    as_filed = isinstance(source, Path) and not options and not periods
    return _timed(request, judge, source.name.removesuffix(".gz") if as_filed else "request.json")


def baseline(source: Path | str) -> tuple[float, str]:
    """The solver's seconds under METHOD_FULL, and how it ended."""
    request = _cases.load(source, method="METHOD_FULL")
    engine.warm_up()
    try:
        full = engine.clear(
            request, time_limit_seconds=1.15 * BASELINE_SECONDS, memory_limit_bytes=_BASELINE_BYTES
        )
    except InvalidInputError:
        return BASELINE_SECONDS, "refused"
    ending = "stopped" if full.status == Status.STATUS_TIMED_OUT else _status(full)
    seconds = min(full.statistics.solver_seconds, BASELINE_SECONDS)
    return seconds, f"{ending}, {_peak_mb():,.0f} MB"


def plain_dispatch(source: Path | str) -> float:
    from benchmarks._plain_dispatch import plain_dispatch_seconds

    return plain_dispatch_seconds(_cases.load(source))


def rolling(source: Path | str, judge: Path | None) -> list[tuple[Timed, Timed]]:
    """A market moves by 1% again and again. Each time it is cleared warm, then cold."""
    request, rng = _cases.load(source), np.random.default_rng(0)
    engine.warm_up()
    request.market_id = "rolling"
    engine.clear(request)
    pairs = []
    for _ in range(_ROLLS):
        _cases.move_forecasts(request, rng, 0.01)
        request.market_id = "rolling"
        warm = _timed(request, judge)
        request.market_id = ""
        pairs.append((warm, _timed(request, judge)))
    return pairs


def _timed(request: ClearRequest, judge: Path | None, name: str = "request.json") -> Timed:
    result = engine.clear(request)
    peak_mb = _peak_mb()
    return Timed(
        seconds=result.solve_seconds,
        peak_mb=peak_mb,
        status=_status(result),
        objective=result.objective,
        gap=result.relative_gap,
        rounds=result.statistics.rounds,
        stage_seconds=dict(result.statistics.stage_seconds),
        verdict=_verdict(judge, request, result, name) if judge else "not judged",
    )


def _verdict(judge: Path, request: ClearRequest, result: Clearing, name: str) -> str:
    with TemporaryDirectory() as folder:
        paths = Path(folder, name), Path(folder, "clearing")
        for path, message in zip(paths, (request, result), strict=True):
            path.write_text(to_json(message))
        judged = subprocess.run([sys.executable, judge, *paths], capture_output=True, text=True)
    return "passed" if judged.returncode == 0 else f"FAILED: {judged.stdout}{judged.stderr}"[:200]


def _status(result: Clearing) -> str:
    return Status.Name(result.status).removeprefix("STATUS_").lower()


def _peak_mb() -> float:
    unit_bytes = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit_bytes / 1e6
