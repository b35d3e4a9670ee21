"""Many clearings at once, none of which is published."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from typing import TypeVar

from flexclear._client import Client
from flexclear._errors import ServiceError
from flexclear.v1.clearing_pb2 import Clearing
from flexclear.v1.request_pb2 import ClearRequest

Item = TypeVar("Item")
Result = TypeVar("Result")
# Told how many steps are done, and how many there are.
OnProgress = Callable[[int, int], object]

# Half of a server's default queue, which leaves room for other analysts.
PARALLEL = 32
_RETRIES = 100


class Runner:
    """Runs jobs in threads. An exception in one, or Ctrl-C, cancels the solves of all."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._stopped = threading.Event()

    def clear(self, request: ClearRequest) -> Clearing:
        """Clears `request` as a study, and waits its turn where the server's queue is full."""
        request.market_id = request.request_id = ""
        for _ in range(_RETRIES):
            try:
                return self._attempt(request)
            except ServiceError as error:
                if error.retry_after_seconds is None:
                    raise
                self._stopped.wait(error.retry_after_seconds)
        return self._attempt(request)

    def map(
        self,
        job: Callable[[Item], Result],
        items: Sequence[Item],
        parallel: int = PARALLEL,
        on_progress: OnProgress | None = None,
    ) -> list[Result]:
        report = on_progress or (lambda done, total: None)
        report(0, len(items))
        with ThreadPoolExecutor(parallel, "flexclear-study") as pool:
            try:
                futures = [pool.submit(job, item) for item in items]
                for done, future in enumerate(as_completed(futures), 1):
                    future.result()
                    report(done, len(items))
            except BaseException:
                self._stopped.set()
                pool.shutdown(wait=False, cancel_futures=True)
                raise
        return [future.result() for future in futures]

    def _attempt(self, request: ClearRequest) -> Clearing:
        self._raise_if_stopped()
        return self._client.clear(request, on_progress=self._raise_if_stopped)

    def _raise_if_stopped(self, *_: object) -> None:
        if self._stopped.is_set():
            raise CancelledError


def copied(request: ClearRequest) -> ClearRequest:
    copy = ClearRequest()
    copy.CopyFrom(request)
    return copy
