"""A worker process: it solves the jobs that arrive on standard input, one at a time.

Messages are pickles, each after its length. In: a `Job` with its number of threads, or None to
cancel the last one. Out: None once the engine is warm; then for each job any serialized `Progress`
and None as a heartbeat, and last a `Record` or an exception.
"""

import ctypes
import gc
import importlib
import os
import pickle
import queue
import signal
import struct
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from flexclear.faults import InvalidInputError
from flexclear.v1.clearing_pb2 import Clearing
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.service.jobs.job import (
    EngineCrashError,
    Job,
    OutOfMemoryError,
    PeriodRecord,
    Record,
)

LENGTH = struct.Struct("!Q")
_PR_SET_PDEATHSIG = 1
_HEARTBEAT_SECONDS = 1

_Order = tuple[Job, int, threading.Event]


def frame(message: object) -> bytes:
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return LENGTH.pack(len(body)) + body


def main(engine_module: str) -> None:
    # A service manager may signal every process of the service. The server then drains, which
    # needs its workers, and it ends them itself afterwards.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.SIG_IGN)
    # Solvers print, and Pyomo redirects standard output, so the messages move out of their way.
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    if sys.platform == "linux":
        # The end of input ends this process too, but not while a solver holds the GIL.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    jobs: queue.SimpleQueue[_Order] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(incoming, jobs.put), daemon=True).start()

    sending = threading.Lock()

    def send(message: object) -> None:
        with sending:
            outgoing.write(frame(message))
            outgoing.flush()

    # What the imports make lives as long as the process, so collecting it would be wasted time.
    gc.disable()
    engine = importlib.import_module(engine_module)
    engine.warm_up()
    gc.freeze()
    gc.enable()
    send(None)
    while True:
        order = jobs.get()
        with _heartbeats(send):
            outcome = _solve(engine, *order, send)
        send(outcome)


@contextmanager
def _heartbeats(send: Callable[[object], None]) -> Iterator[None]:
    done = threading.Event()

    def beat() -> None:
        while not done.wait(_HEARTBEAT_SECONDS):
            send(None)

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _listen(incoming: BinaryIO, accept: Callable[[_Order], None]) -> None:
    cancelled = threading.Event()
    try:
        while header := incoming.read(LENGTH.size):
            if order := pickle.loads(incoming.read(LENGTH.unpack(header)[0])):
                (job, threads), cancelled = order, threading.Event()
                accept((job, threads, cancelled))
            else:
                cancelled.set()
    finally:
        os._exit(0)


def _solve(
    engine: Any, job: Job, threads: int, cancelled: threading.Event, send: Callable[[object], None]
) -> Record | Exception:
    try:
        clearing = engine.clear(
            ClearRequest.FromString(job.request),
            time_limit_seconds=max(job.deadline_unix_seconds - time.time(), 1e-3),
            on_progress=lambda progress: send(progress.SerializeToString()),
            cancelled=cancelled.is_set,
            memory_limit_bytes=job.memory_limit_bytes,
            threads=threads,
        )
        return _record(clearing, job.clearing_id)
    except InvalidInputError as error:
        return InvalidInputError(error.faults)
    except MemoryError:
        return OutOfMemoryError("the worker ran out of memory")
    except Exception:
        # After a cancellation nobody reads this; the server waits only for the job's end.
        return EngineCrashError(traceback.format_exc())


def _record(clearing: Clearing, clearing_id: str) -> Record:
    periods = []
    for period in clearing.periods:
        period.policy.clearing_id = clearing_id
        policy = period.policy.SerializeToString()
        period.ClearField("policy")
        periods.append(PeriodRecord(period.SerializeToString(), policy))
    clearing.ClearField("periods")
    return Record(clearing.SerializeToString(), periods)


if __name__ == "__main__":
    main(sys.argv[1])
