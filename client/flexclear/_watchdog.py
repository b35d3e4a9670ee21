"""A limit on how long a server may be silent, which gRPC's deadline for a whole call is not."""

import asyncio
import math
import threading
import time
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import grpc

#: Longer than a server waits for its store, so that its own error arrives first.
SILENCE_SECONDS = 14.0

_Result = TypeVar("_Result")


class NoAnswerError(Exception):
    def __init__(self, seconds: float) -> None:
        super().__init__(f"no answer for {max(seconds, 0):.3g} s")


class _Watchdog:
    """One thread that cancels the blocking calls whose time is up. It ends when none is waiting."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._deadlines: dict[Any, float] = {}
        self._wakes_at = math.inf
        self._thread: threading.Thread | None = None

    def watch(self, call: Any, seconds: float) -> None:
        with self._changed:
            self._deadlines[call] = deadline = time.monotonic() + seconds
            if not (self._thread and self._thread.is_alive()):
                self._thread = threading.Thread(
                    target=self._run, name="flexclear-watchdog", daemon=True
                )
                self._thread.start()
            elif deadline < self._wakes_at:
                self._changed.notify()

    def release(self, call: Any) -> bool:
        """Returns whether that came before the call was cancelled."""
        with self._changed:
            return self._deadlines.pop(call, None) is not None

    def _run(self) -> None:
        with self._changed:
            while self._deadlines:
                call, self._wakes_at = min(self._deadlines.items(), key=lambda item: item[1])
                if (left_seconds := self._wakes_at - time.monotonic()) > 0:
                    self._changed.wait(left_seconds)
                else:
                    del self._deadlines[call]
                    call.cancel()
            self._thread = None


_watchdog = _Watchdog()


def within(seconds: float | None, call: Any, step: Callable[[], _Result]) -> _Result:
    """`step()`, which waits for `call`. After `seconds` it cancels the call and raises."""
    if seconds is None:
        return step()
    _watchdog.watch(call, seconds)
    try:
        result = step()
    except BaseException as error:
        cancelled = not _watchdog.release(call)
        if cancelled and isinstance(error, grpc.RpcError | grpc.FutureCancelledError):
            raise NoAnswerError(seconds) from None
        raise
    if not _watchdog.release(call):
        raise NoAnswerError(seconds)
    return result


async def within_async(seconds: float | None, step: Awaitable[_Result]) -> _Result:
    try:
        async with asyncio.timeout(seconds):
            return await step
    except TimeoutError:
        raise NoAnswerError(seconds or 0) from None
