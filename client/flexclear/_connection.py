"""Channels to one or several servers, and the order in which a call tries them."""

import itertools
import os
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass
from types import TracebackType
from typing import Any, TypeVar

import grpc

from flexclear._addresses import DEFAULT_ADDRESS, Address
from flexclear._credentials import Credentials, bad_setting, bearer_token, channel_credentials
from flexclear._errors import ServiceError, translate

_CHANNEL_OPTIONS = [
    ("grpc.max_receive_message_length", -1),
    # Room for thousands of faults. The server sends that many only to a client that says so.
    ("grpc.max_metadata_size", 16 * 2**20),
    ("grpc.absolute_max_metadata_size", 16 * 2**20),
    # Notice a dead link within 15 s, and a server that is back within a second.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 5_000),
    ("grpc.http2.ping_timeout_ms", 5_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1_000),
    # Despite its name, this is how long one attempt to connect may take.
    ("grpc.min_reconnect_backoff_ms", 3_000),
    ("grpc.use_local_subchannel_pool", 1),
]
ERROR_BYTES_HEADER = "flexclear-max-error-bytes"
# A far longer timeout, or infinity, overflows in gRPC and ends the call at once.
_FOREVER_SECONDS = 1e8

_Result = TypeVar("_Result")


class Connection:
    """`library` is `grpc` or `grpc.aio`, whose channels and stubs differ only in being awaited."""

    def __init__(
        self, library: Any, server: str | Sequence[str] | None, credentials: Credentials | None
    ) -> None:
        self.addresses = _addresses(server)
        credentials = credentials or Credentials.from_environment()
        tls, token = channel_credentials(credentials), bearer_token(credentials)
        exposed = not tls and not all(address.is_loopback for address in self.addresses)
        if token and exposed and not credentials.allow_insecure:
            raise bad_setting(
                "token", "would cross the network unencrypted; turn on TLS, or allow_insecure"
            )
        self.metadata: tuple[tuple[str, str], ...] = ((ERROR_BYTES_HEADER, str(8 * 2**20)),)
        if token:
            self.metadata += (("authorization", f"Bearer {token}"),)
        self.channels = []
        for address in self.addresses:
            options = [*_CHANNEL_OPTIONS, ("grpc.enable_http_proxy", int(not address.is_loopback))]
            self.channels.append(
                library.secure_channel(str(address), tls, options)
                if tls
                else library.insecure_channel(str(address), options)
            )
        self.preferred = 0

    def call(self, work: Callable[["Attempt"], _Result], timeout_seconds: float | None) -> _Result:
        for attempt in self.attempts(timeout_seconds):
            with attempt:
                return work(attempt)
        raise AssertionError("the last attempt raises")

    async def call_async(
        self, work: Callable[["Attempt"], Awaitable[_Result]], timeout_seconds: float | None
    ) -> _Result:
        for attempt in self.attempts(timeout_seconds):
            with attempt:
                return await work(attempt)
        raise AssertionError("the last attempt raises")

    def attempts(self, timeout_seconds: float | None) -> Iterator["Attempt"]:
        """An attempt for each server in turn, beginning with the one that last answered.

        Inside `with attempt:`, an unavailable server passes on to the next attempt. Any other
        failure is raised, and so is that of all servers in a row.
        """
        deadline = None
        if timeout_seconds is not None and timeout_seconds < _FOREVER_SECONDS:
            deadline = time.monotonic() + timeout_seconds
        failures: list[str] = []
        for turn in itertools.count(self.preferred):
            if len(failures) == len(self.channels):
                raise ServiceError(grpc.StatusCode.UNAVAILABLE, "; ".join(failures))
            yield Attempt(self, turn % len(self.channels), deadline, failures)


@dataclass
class Attempt:
    connection: Connection
    server: int
    deadline: float | None
    failures: list[str]

    @property
    def channel(self) -> Any:
        return self.connection.channels[self.server]

    @property
    def options(self) -> dict[str, Any]:
        seconds = None if self.deadline is None else max(self.deadline - time.monotonic(), 0)
        return {"timeout": seconds, "metadata": self.connection.metadata}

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
        if not isinstance(error, grpc.RpcError):
            return False
        failure = translate(error, str(self.connection.addresses[self.server]))
        if isinstance(failure, ServiceError) and failure.code is grpc.StatusCode.UNAVAILABLE:
            self.failures.append(failure.message)
            return True
        raise failure from None


def _addresses(server: str | Sequence[str] | None) -> list[Address]:
    if server is None:
        server = os.environ.get("FLEXCLEAR_SERVER") or DEFAULT_ADDRESS
    texts = server.split(",") if isinstance(server, str) else server
    try:
        return [Address.parse(text) for text in texts or [""]]
    except ValueError as error:
        raise bad_setting("server", str(error)) from None
