"""Waiting for the store for a limited time, so that work that was given up never commits later.

A thread cannot be stopped. So each piece of work holds a permit, which its transaction must show
just before it commits, and which the waiting task revokes when it gives up.
"""

import asyncio
import threading
import time
from collections.abc import Callable
from contextvars import ContextVar, copy_context
from typing import TypeVar

from flexclear_server.service.store.errors import StoreError, UnknownOutcomeError

#: Longer than the database driver's own timeouts, whose errors say more.
STORE_TIMEOUT_SECONDS = 12.0
#: For reading a clearing of any size. The driver still gives up early on a database that is silent.
WHOLE_CLEARING_SECONDS = 300.0

_Result = TypeVar("_Result")


class _Permit:
    def __init__(self, seconds: float) -> None:
        self._lock = threading.Lock()
        # A process that was suspended must not commit on waking, before its timers have fired.
        self._valid_until = time.monotonic() + seconds
        self._revoked = self._used = False

    def use(self) -> bool:
        with self._lock:
            valid = not self._revoked and time.monotonic() < self._valid_until
            self._used |= valid
            return valid

    def revoke(self) -> bool:
        """Returns whether that came before any commit."""
        with self._lock:
            self._revoked = True
            return not self._used


_permit: ContextVar[_Permit | None] = ContextVar("permit", default=None)


def check_permit() -> None:
    """Call this just before a commit. It raises if nobody waits for the work any more."""
    if (permit := _permit.get()) and not permit.use():
        raise StoreError("the store did not answer in time")


async def ask_store(
    work: Callable[[], _Result], timeout_seconds: float = STORE_TIMEOUT_SECONDS
) -> _Result:
    """Runs `work` in a thread. After a timeout or a cancellation it starts no commit."""
    permit, context = _Permit(timeout_seconds), copy_context()
    context.run(_permit.set, permit)
    try:
        async with asyncio.timeout(timeout_seconds):
            return await asyncio.get_running_loop().run_in_executor(None, context.run, work)
    except TimeoutError:
        if permit.revoke():
            problem = f"the store did not answer within {max(timeout_seconds, 0):.1f} s"
            raise StoreError(problem) from None
        raise UnknownOutcomeError from None
    finally:
        permit.revoke()
