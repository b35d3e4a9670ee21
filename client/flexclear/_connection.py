"""One or several servers, and the order in which a call tries them."""

import itertools
import os
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from types import TracebackType
from typing import Any, TypeVar

import grpc

from flexclear._channels import Channels, Lease
from flexclear._credentials import Credentials, Tls, bearer_token
from flexclear._errors import ServiceError, may_have_arrived, translate
from flexclear._shared.addresses import DEFAULT_ADDRESS, Address
from flexclear._shared.headers import (
    ERROR_BYTES_HEADER,
    HEARTBEATS_DURING_UPLOAD,
    HEARTBEATS_HEADER,
    SMALL_PARTS_HEADER,
)
from flexclear._shared.settings import bad_setting
from flexclear._watchdog import NoAnswerError
from flexclear.faults import InvalidInputError

# A far longer timeout, or infinity, overflows in gRPC and ends the call at once.
_FOREVER_SECONDS = 1e8
_HEADERS = (
    (ERROR_BYTES_HEADER, str(8 * 2**20)),
    (HEARTBEATS_HEADER, HEARTBEATS_DURING_UPLOAD),
    (SMALL_PARTS_HEADER, "1"),
)

_Result = TypeVar("_Result")


class Connection:
    def __init__(
        self, library: Any, server: str | Sequence[str] | None, credentials: Credentials | None
    ) -> None:
        self.addresses = _addresses(server)
        credentials = credentials or Credentials.from_environment()
        tls, token = Tls(credentials), bearer_token(credentials)
        exposed = not tls.is_on and not all(address.is_loopback for address in self.addresses)
        if token and exposed and not credentials.allow_insecure:
            raise bad_setting(
                "token", "would cross the network unencrypted; turn on TLS, or allow_insecure"
            )
        self._credentials, self._token = credentials, token
        self.channels = Channels(library, self.addresses, tls)
        self.preferred = 0

    def metadata(self) -> tuple[tuple[str, str], ...]:
        """The headers of a new call. A token file is read again, so that it can be rotated."""
        with suppress(InvalidInputError):  # It may be half written, and the last token then serves.
            self._token = bearer_token(self._credentials)
        return (*_HEADERS, ("authorization", f"Bearer {self._token}")) if self._token else _HEADERS

    def call(
        self,
        work: Callable[["Attempt"], _Result],
        timeout_seconds: float | None,
        first_server: int | None = None,
    ) -> _Result:
        for attempt in self.attempts(timeout_seconds, first_server):
            with attempt:
                return work(attempt)
        raise AssertionError("the last attempt raises")

    async def call_async(
        self,
        work: Callable[["Attempt"], Awaitable[_Result]],
        timeout_seconds: float | None,
        first_server: int | None = None,
    ) -> _Result:
        for attempt in self.attempts(timeout_seconds, first_server):
            with attempt:
                return await work(attempt)
        raise AssertionError("the last attempt raises")

    def attempts(
        self, timeout_seconds: float | None, first_server: int | None = None
    ) -> Iterator["Attempt"]:
        """An attempt for each server in turn, by default beginning with the one that last answered.

        Inside `with attempt:`, a server that is unavailable or silent passes on to the next
        attempt. Any other failure is raised, and so is that of all servers in a row.
        """
        deadline = None
        if timeout_seconds is not None and timeout_seconds < _FOREVER_SECONDS:
            deadline = time.monotonic() + timeout_seconds
        failures: list[ServiceError] = []
        for turn in itertools.count(self.preferred if first_server is None else first_server):
            if len(failures) == len(self.channels):
                raise _together(failures)
            yield Attempt(self, turn % len(self.channels), deadline, failures)


@dataclass
class Attempt:
    connection: Connection
    server: int
    deadline: float | None
    failures: list[ServiceError]
    #: For a call that changes something: what to say if it may have arrived, but got no answer.
    doubt: str = ""

    @cached_property
    def lease(self) -> Lease:
        return self.connection.channels.lease(self.server)

    @property
    def channel(self) -> Any:
        return self.lease.channel

    @property
    def options(self) -> dict[str, Any]:
        seconds = None if self.deadline is None else max(self.deadline - time.monotonic(), 0)
        return {"timeout": seconds, "metadata": self.connection.metadata()}

    def at_most(self, seconds: float) -> float:
        """`seconds`, or what is left until the deadline if that is less."""
        return seconds if self.deadline is None else min(seconds, self.deadline - time.monotonic())

    def succeeded(self) -> None:
        self.connection.preferred = self.server
        self.failures.clear()

    def __enter__(self) -> None:
        pass

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> bool:
        if error is None:
            self.succeeded()
        if not isinstance(error, grpc.RpcError | NoAnswerError):
            return False
        failure = self._translate(error)
        if isinstance(failure, InvalidInputError):
            raise failure from None
        self.failures.append(failure)
        if failure.code in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED):
            # Calls with a short deadline would otherwise all wait for the same hung server.
            self.connection.preferred = (self.server + 1) % len(self.connection.channels)
        if failure.code is grpc.StatusCode.UNAVAILABLE:
            return True
        raise _together(self.failures) from None

    def _translate(self, error: grpc.RpcError | NoAnswerError) -> InvalidInputError | ServiceError:
        address = str(self.connection.addresses[self.server])
        if isinstance(error, grpc.RpcError):
            failure = translate(error, address)
            if isinstance(failure, InvalidInputError) or not may_have_arrived(error):
                return failure
            code, message = failure.code, failure.message
        else:
            time_is_up = self.at_most(1) <= 0
            code = grpc.StatusCode.DEADLINE_EXCEEDED if time_is_up else grpc.StatusCode.UNAVAILABLE
            message = f"{address}: {error}"
        return ServiceError(code, f"{message}; {self.doubt}" if self.doubt else message)


def _together(failures: Sequence[ServiceError]) -> ServiceError:
    """The last failure's code, with all that the servers said and the earliest time to retry."""
    code = failures[-1].code
    hints = [each.retry_after_seconds for each in failures if each.code is code]
    hint_seconds = min((hint for hint in hints if hint is not None), default=None)
    return ServiceError(code, "; ".join(each.message for each in failures), hint_seconds)


def _addresses(server: str | Sequence[str] | None) -> list[Address]:
    if server is None:
        server = os.environ.get("FLEXCLEAR_SERVER") or DEFAULT_ADDRESS
    texts = server.split(",") if isinstance(server, str) else server
    try:
        return [Address.parse(text) for text in texts or [""]]
    except ValueError as error:
        raise bad_setting("server", str(error)) from None
