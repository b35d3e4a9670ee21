"""The server's ports, and the rule that they are not opened to a network by accident."""

import socket
from collections.abc import Callable
from typing import Any

import grpc
from prometheus_client import CollectorRegistry, start_http_server

from flexclear._shared.addresses import Address
from flexclear._shared.settings import bad_setting, read_authority, read_key_pair
from flexclear_server.intake.limits import MAX_REQUEST_BYTES
from flexclear_server.service.settings import Settings

_OPTIONS = [
    # Otherwise a second server would silently share the port.
    ("grpc.so_reuseport", 0),
    # Above the limit, so that a request just past it is told its size and the limit.
    ("grpc.max_receive_message_length", MAX_REQUEST_BYTES + 16 * 2**20),
    # Notice a vanished client within 30 s, and let clients ask every 5 s whether we are here.
    ("grpc.keepalive_time_ms", 20_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
]


class Certificates:
    """The server's TLS files. Each new connection gets them as they were last read."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._files = self._in_use = self._read()

    def reload(self) -> bool:
        """Reads the files again, and returns whether they changed. A fault changes nothing."""
        before, self._files = self._files, self._read()
        return self._files != before

    def credentials(self) -> grpc.ServerCredentials | None:
        if self._files is None:
            return None
        first = grpc.ssl_server_certificate_configuration(*self._files)
        mutual = bool(self._settings.tls_client_ca)
        return grpc.dynamic_ssl_server_credentials(first, self._if_changed, mutual)

    def _if_changed(self) -> Any:
        """gRPC calls this before each handshake."""
        files = self._files
        if files is None or files == self._in_use:
            return None
        self._in_use = files
        return grpc.ssl_server_certificate_configuration(*files)

    def _read(self) -> tuple[list[tuple[bytes, bytes]], bytes | None] | None:
        pair = read_key_pair(self._settings.tls_key, self._settings.tls_cert)
        authority = read_authority("tls_client_ca", self._settings.tls_client_ca)
        if authority and not pair:
            raise bad_setting("tls_client_ca", "mutual TLS also needs --tls-cert and --tls-key")
        return ([pair], authority) if pair else None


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
