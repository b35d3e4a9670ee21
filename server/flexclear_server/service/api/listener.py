"""The server's ports, and the rule that they are not opened to a network by accident."""

import socket
from collections.abc import Callable
from contextlib import suppress

import grpc
import psutil
from prometheus_client import CollectorRegistry, start_http_server

from flexclear._shared.addresses import Address
from flexclear._shared.links import LINK_OPTIONS
from flexclear._shared.settings import bad_setting
from flexclear_server.intake.limits import MAX_REQUEST_BYTES
from flexclear_server.service.api.certificates import Certificates
from flexclear_server.service.api.parts import SMALLEST_PART_BYTES
from flexclear_server.service.settings import Settings

_OPTIONS = [
    *LINK_OPTIONS,
    # Otherwise a second server would silently share the port.
    ("grpc.so_reuseport", 0),
    # Above the limit, so that a request just past it is told its size and the limit.
    ("grpc.max_receive_message_length", MAX_REQUEST_BYTES + 16 * 2**20),
    # Notice a vanished client within 30 s, and let clients ask every 5 s whether we are here.
    ("grpc.keepalive_time_ms", 20_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
]


def bind(
    settings: Settings, certificates: Certificates | None = None
) -> tuple[grpc.aio.Server, Address]:
    """A server that holds its port but does not answer yet."""
    address = _parse("listen", settings.listen)
    credentials = (certificates or Certificates(settings)).credentials()
    protected = credentials and (settings.tls_client_ca or settings.access_file)
    if not (address.is_loopback or protected or settings.allow_insecure):
        problem = (
            f"{address} can be reached from other machines, so it needs encryption (--tls-cert and "
            "--tls-key) and authentication (--access-file or --tls-client-ca), or --allow-insecure"
        )
        raise bad_setting("listen", problem)
    server = grpc.aio.server(options=_OPTIONS)
    try:
        _check_free(address)
        if credentials:
            port = server.add_secure_port(str(address), credentials)
        else:
            port = server.add_insecure_port(str(address))
    except (OSError, RuntimeError) as error:
        raise _cannot_listen("listen", address, error) from None
    _limit_unsent_bytes(port)
    return server, address._replace(port=port)


def serve_metrics(
    text: str, allow_public: bool, registry: CollectorRegistry
) -> tuple[Address, Callable[[], None]]:
    """Where the metrics are served, and a function that stops it."""
    address = _parse("metrics_listen", text)
    if not (address.is_loopback or allow_public):
        problem = "metrics are plain HTTP and name markets; beyond loopback, --allow-public-metrics"
        raise bad_setting("metrics_listen", problem)
    try:
        server, _ = start_http_server(address.port, address.host, registry)
    except OSError as error:
        raise _cannot_listen("metrics_listen", address, error) from None
    return address._replace(port=server.server_port), server.shutdown


def _limit_unsent_bytes(port: int) -> None:
    """The system would take megabytes for a slow link, and all else would queue behind them.

    gRPC has no option for this, so it is set on its listening sockets, which pass it on.
    """
    with suppress(AttributeError, OSError, psutil.Error):  # Not every system has it.
        for each in psutil.Process().net_connections("tcp"):
            if each.laddr and each.laddr.port == port:
                with socket.socket(fileno=socket.dup(each.fd)) as same:
                    same.setsockopt(
                        socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, SMALLEST_PART_BYTES
                    )


def _check_free(address: Address) -> None:
    """gRPC gives no reason for a failed bind, and is content with any one address of a name."""
    family, *_, place = socket.getaddrinfo(
        "127.0.0.1" if address.host == "localhost" else address.host,
        address.port,
        type=socket.SOCK_STREAM,
    )[0]
    with socket.socket(family) as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        probe.bind(place)


def _parse(setting: str, text: str) -> Address:
    try:
        return Address.parse(text)
    except ValueError as error:
        raise bad_setting(setting, str(error)) from None


def _cannot_listen(setting: str, address: Address, error: Exception) -> Exception:
    cause = getattr(error, "strerror", None) or "the address is in use or not this machine's"
    return bad_setting(setting, f"cannot listen on {address}: {cause}. Choose another, or free it")
