"""Channels to each server, made anew when the TLS files are renewed, as gRPC takes them once."""

import asyncio
import threading
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from flexclear._credentials import Tls
from flexclear._shared.addresses import Address
from flexclear._shared.links import LINK_OPTIONS

_OPTIONS = [
    *LINK_OPTIONS,
    ("grpc.max_receive_message_length", -1),
    # Room for thousands of faults. The server sends that many only to a client that says so.
    ("grpc.max_metadata_size", 16 * 2**20),
    ("grpc.absolute_max_metadata_size", 16 * 2**20),
    # Notice a dead link within 11 s, also between calls, and a server that is back within 1 s.
    ("grpc.keepalive_time_ms", 6_000),
    ("grpc.http2.ping_timeout_ms", 5_000),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1_000),
    # Despite its name, this is how long one attempt to connect may take.
    ("grpc.min_reconnect_backoff_ms", 3_000),
    ("grpc.use_local_subchannel_pool", 1),
]


@dataclass
class Lease:
    """Hold it for as long as a call runs on its channels, which are then not closed on renewal."""

    channel: Any
    #: For large requests, which would hold up the queries behind them. It connects when first used.
    upload_channel: Any


class Channels:
    """`library` is `grpc` or `grpc.aio`, whose channels and stubs differ only in being awaited."""

    def __init__(self, library: Any, addresses: Sequence[Address], tls: Tls) -> None:
        self._library = library
        self._addresses = addresses
        self._tls = tls
        self._lock = threading.Lock()
        self._closed = False
        self._open: dict[Any, weakref.ref[Lease]] = {}
        self._closing: set[asyncio.Future[None]] = set()
        self._leases = [self._connect(address) for address in addresses]

    def __len__(self) -> int:
        return len(self._addresses)

    def lease(self, server: int) -> Lease:
        with self._lock:
            if not self._closed:
                if self._tls.reload():
                    self._leases = [self._connect(address) for address in self._addresses]
                self._close_unused()
            return self._leases[server]

    def to_close(self) -> list[Any]:
        """Every channel that is open. No other is made after this."""
        with self._lock:
            self._closed = True
            return list(self._open)

    def _connect(self, address: Address) -> Lease:
        options = [*_OPTIONS, ("grpc.enable_http_proxy", int(not address.is_loopback))]
        new = partial(self._library.insecure_channel, str(address), options)
        if self._tls.is_on:
            new = partial(
                self._library.secure_channel, str(address), self._tls.credentials(), options
            )
        lease = Lease(new(), new())
        self._open |= dict.fromkeys((lease.channel, lease.upload_channel), weakref.ref(lease))
        return lease

    def _close_unused(self) -> None:
        for channel in [channel for channel, lease in self._open.items() if lease() is None]:
            del self._open[channel]
            if closing := channel.close():
                self._closing.add(task := asyncio.ensure_future(closing))
                task.add_done_callback(self._closing.discard)
