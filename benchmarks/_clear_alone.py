"""Clear requests in turn with the flexclear on PYTHONPATH, and write down what each took.

It also runs on other checkouts, so it uses only what release 0.2.0 has. Its arguments are the
options as JSON, then files of serialized requests. It writes its results beside those.
"""

import json
import resource
import sys
import time
from pathlib import Path
from typing import Any

from flexclear.faults import InvalidInputError
from flexclear.v1.clearing_pb2 import Clearing, Progress
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server import engine


def main(options: dict[str, Any], paths: list[Path]) -> None:
    if not Path(engine.__file__).resolve().is_relative_to(checkout := options.pop("checkout")):
        raise SystemExit(f"{checkout} holds no flexclear")
    if options.pop("cold_rounds"):
        from unittest.mock import patch

        patch("flexclear_server.engine.solve.extensive._extended", return_value=None).start()
    engine.warm_up()
    for path in paths:
        clearing, figures = _measure(ClearRequest.FromString(path.read_bytes()), options)
        path.with_suffix(".clearing").write_bytes(clearing.SerializeToString())
        path.with_suffix(".json").write_text(json.dumps(figures))


def _measure(request: ClearRequest, options: dict[str, Any]) -> tuple[Clearing, dict[str, Any]]:
    answers_seconds = []

    def note(progress: Progress) -> None:
        if progress.secure or getattr(progress, "usable", False):
            answers_seconds.append(time.perf_counter() - started)

    started, cpu_started = time.perf_counter(), time.process_time()
    try:
        clearing = engine.clear(request, on_progress=note, **options)
    except InvalidInputError as error:
        clearing = Clearing(message=f"refused: {error}")
    seconds = time.perf_counter() - started
    return clearing, {
        "seconds": seconds,
        "cpu_seconds": time.process_time() - cpu_started,
        "first_answer_seconds": min([*answers_seconds, seconds]),
        "peak_mb": _peak_mb(),
    }


def _peak_mb() -> float:
    # On Linux, `getrusage` would count the peak of the process that started this one.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


if __name__ == "__main__":
    main(json.loads(sys.argv[1]), [*map(Path, sys.argv[2:])])
