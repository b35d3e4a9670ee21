"""Timed clearings. Each run has a process of its own, so that its peak of memory is its own."""

import json
import math
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from flexclear.v1 import clearing_pb2
from flexclear.v1.clearing_pb2 import Clearing, Status
from flexclear.v1.request_pb2 import ClearRequest

HERE = Path(__file__).resolve().parents[1]
# As in the server's workers, where a solve shares out its own threads.
_ONE_BLAS_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "BLIS")}
# A process that overruns its limit by this much is ended.
_GRACE_SECONDS = 60
# For the peer's imports and the translation of the request, which are not timed.
_PEER_START_SECONDS = 10
_DEFAULT_GAP = 1e-6


@dataclass(frozen=True)
class Timed:
    request: ClearRequest
    clearing: Clearing
    limit_seconds: float
    seconds: float
    cpu_seconds: float = math.nan
    first_answer_seconds: float = math.nan
    peak_mb: float = math.nan

    @property
    def status(self) -> str:
        if not self.clearing.status:
            return self.clearing.message.partition(":")[0]
        return Status.Name(self.clearing.status).removeprefix("STATUS_").lower().replace("_", " ")

    @property
    def is_proven(self) -> bool:
        """Whether it reached the gap that was asked for."""
        if self.clearing.status == clearing_pb2.STATUS_RELAXED:
            return self.clearing.relative_gap <= (self.request.options.relative_gap or _DEFAULT_GAP)
        return self.clearing.status == clearing_pb2.STATUS_OPTIMAL

    @property
    def counted_seconds(self) -> float:
        """A run that was stopped counts as its limit, and one that failed has no time."""
        return self._counted(self.seconds, self.is_proven)

    @property
    def counted_first_answer_seconds(self) -> float:
        return self._counted(self.first_answer_seconds, bool(self.clearing.periods))

    def _counted(self, seconds: float, is_reached: bool) -> float:
        if is_reached:
            return min(seconds, self.limit_seconds)
        is_stopped = self.clearing.periods or self.clearing.status == clearing_pb2.STATUS_TIMED_OUT
        return self.limit_seconds if is_stopped else math.nan


def timed(
    request: ClearRequest,
    limit_seconds: float,
    *,
    after: ClearRequest | None = None,
    checkout: Path = HERE,
    threads: int = 1,
    cold_rounds: bool = False,
) -> Timed:
    """Clear `request` in a new process, which first clears `after` if that is given.

    With `cold_rounds`, METHOD_FULL starts no round from the last one's basis.
    """
    checkout = checkout.resolve()
    options = {
        "checkout": str(checkout),
        "cold_rounds": cold_rounds,
        "time_limit_seconds": limit_seconds,
    }
    if threads > 1:
        options["threads"] = threads
    search_path = os.pathsep.join(str(checkout / part) for part in ("client", "server"))
    requests = [request] if after is None else [after, request]
    with TemporaryDirectory() as folder:
        paths = [Path(folder, f"{index}.request") for index in range(len(requests))]
        for path, each in zip(paths, requests, strict=True):
            path.write_bytes(each.SerializeToString())
        script = Path(__file__).with_name("_clear_alone.py")
        try:
            ended = subprocess.run(
                [sys.executable, "-P", script, json.dumps(options), *paths],
                env=os.environ | _ONE_BLAS_THREAD | {"PYTHONPATH": search_path},
                timeout=len(paths) * limit_seconds + _GRACE_SECONDS,
            )
        except subprocess.TimeoutExpired:
            stopped = Clearing(status=clearing_pb2.STATUS_TIMED_OUT)
            return Timed(request, stopped, limit_seconds, limit_seconds + _GRACE_SECONDS)
        if ended.returncode:
            crashed = Clearing(message=f"crashed: exit status {ended.returncode}")
            return Timed(request, crashed, limit_seconds, math.nan)
        clearing = Clearing.FromString(paths[-1].with_suffix(".clearing").read_bytes())
        figures = json.loads(paths[-1].with_suffix(".json").read_text())
    return Timed(request, clearing, limit_seconds, **figures)


def timed_peer(request: ClearRequest, limit_seconds: float) -> tuple[float, float]:
    """Egret's seconds and cost. The cost is NaN if it was stopped, and both are if it failed."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "peer.request")
        path.write_bytes(request.SerializeToString())
        try:
            ended = subprocess.run(
                [sys.executable, "-m", "benchmarks._plain_dispatch", path],
                cwd=HERE,
                env=os.environ | _ONE_BLAS_THREAD,
                stdout=subprocess.DEVNULL,
                timeout=limit_seconds + _PEER_START_SECONDS,
            )
        except subprocess.TimeoutExpired:
            return limit_seconds, math.nan
        if ended.returncode:
            return math.nan, math.nan
        seconds, cost = json.loads(path.with_suffix(".json").read_text())
    return min(seconds, limit_seconds), cost
