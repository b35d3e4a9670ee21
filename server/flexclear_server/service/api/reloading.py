"""Settings that are read again from their files while the server runs."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, TypeVar

import structlog

from flexclear.faults import Fault, InvalidInputError
from flexclear_server.service.errors import refuse

_POLL_SECONDS = 0.5

_Value = TypeVar("_Value")
#: What the files give in spite of their faults, and those faults.
Reading = tuple[_Value, Sequence[Fault]]

_log = structlog.get_logger()


class Reloaded(Generic[_Value]):
    """`read` is given the value in use, or None at the start, when any fault is refused.

    It raises `InvalidInputError` where nothing that it found can be used.
    """

    def __init__(self, what: str, read: Callable[[_Value | None], Reading[_Value]]) -> None:
        self._what = what
        self._read = read
        self.value, faults = read(None)
        refuse(faults)
        self._seen: Reading[_Value] | None = None
        self._reported: Sequence[Fault] = []

    async def keep_fresh(self, on_change: Callable[[], None] = lambda: None) -> None:
        # A thread of its own, since a store that hangs can take all the others.
        thread = ThreadPoolExecutor(1)
        try:
            while True:
                await asyncio.sleep(_POLL_SECONDS)
                if self.take(await asyncio.wrap_future(thread.submit(self.read))):
                    on_change()
        finally:
            thread.shutdown(wait=False)

    def read(self) -> Reading[_Value]:
        try:
            return self._read(self.value)
        except InvalidInputError as error:
            return self.value, error.faults
        except Exception as error:  # Whatever a file holds, the next revocation must still be seen.
            return self.value, [Fault(self._what, f"cannot be read: {type(error).__name__}")]

    def take(self, reading: Reading[_Value]) -> bool:
        """Returns whether the value changed."""
        # Only what two polls in a row have found, so that a file that is half written cuts no call.
        before, self._seen = self._seen, reading
        if reading != before:
            return False
        value, faults = reading
        changed, self.value = value != self.value, value
        if changed:
            _log.info(f"{self._what} reloaded")
        if faults and faults != self._reported:
            _log.error(f"{self._what} not reloaded", reason="\n".join(map(str, faults)))
        self._reported = faults
        return changed
