"""How a client knows its server, and proves who it is."""

import os
from contextlib import suppress
from dataclasses import dataclass, field

import grpc

from flexclear._shared.certificates import check_usable
from flexclear._shared.settings import (
    File,
    checked_token,
    read_authority,
    read_key_pair,
    read_setting,
)
from flexclear.faults import InvalidInputError


@dataclass(frozen=True, kw_only=True)
class Credentials:
    """A client's security settings. Each has a command-line flag and a variable of its name."""

    #: Use TLS, trusting the system's authorities. Any `tls_` file turns TLS on as well.
    tls: bool = False
    #: PEM file of the authority that signed the server's certificate.
    tls_ca: File | None = None
    #: PEM files of this client's certificate and key, for mutual TLS.
    tls_cert: File | None = None
    tls_key: File | None = None
    #: A bearer token, or a file that holds one. The file comes first.
    token: str | None = field(default=None, repr=False)
    token_file: File | None = None
    #: Send the token unencrypted beyond loopback.
    allow_insecure: bool = False

    @classmethod
    def from_environment(cls) -> "Credentials":
        """Reads FLEXCLEAR_TLS, FLEXCLEAR_TLS_CA, FLEXCLEAR_TOKEN and so on."""

        def text(name: str) -> str | None:
            return os.environ.get(f"FLEXCLEAR_{name}") or None

        def flag(name: str) -> bool:
            return (text(name) or "").lower() in ("1", "true", "t", "yes", "y", "on")

        return cls(
            tls=flag("TLS"),
            tls_ca=text("TLS_CA"),
            tls_cert=text("TLS_CERT"),
            tls_key=text("TLS_KEY"),
            token=text("TOKEN"),
            token_file=text("TOKEN_FILE"),
            allow_insecure=flag("ALLOW_INSECURE"),
        )


class Tls:
    """A client's TLS files, as they were when they were last sound."""

    def __init__(self, given: Credentials) -> None:
        self._given = given
        self.is_on = bool(given.tls or given.tls_ca or given.tls_cert or given.tls_key)
        self._authority = read_authority("tls_ca", given.tls_ca)
        self._pair = read_key_pair(given.tls_key, given.tls_cert)

    def credentials(self) -> grpc.ChannelCredentials:
        return grpc.ssl_channel_credentials(self._authority, *self._pair or ())

    def reload(self) -> bool:
        """Returns whether the files were renewed. Faulty ones, perhaps half written, are left."""
        before, given = (self._authority, self._pair), self._given
        with suppress(InvalidInputError, OSError):
            if given.tls_ca and read_setting("tls_ca", given.tls_ca) != self._authority:
                self._authority = read_authority("tls_ca", given.tls_ca)
        with suppress(InvalidInputError, OSError):
            if (key := given.tls_key) and (certificate := given.tls_cert):
                pair = read_setting("tls_key", key), read_setting("tls_cert", certificate)
                if pair != self._pair:
                    check_usable(key, certificate, pair[1], as_server=False)
                    # The check read the files itself, and they may have changed in between.
                    self._pair = pair if read_key_pair(key, certificate) == pair else self._pair
        return (self._authority, self._pair) != before


def bearer_token(given: Credentials) -> str | None:
    if given.token_file:
        return checked_token("token_file", read_setting("token_file", given.token_file))
    return checked_token("token", given.token.encode()) if given.token else None
