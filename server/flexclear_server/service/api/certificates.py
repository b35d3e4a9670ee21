"""The server's TLS files. Each new connection gets them as they were last taken."""

import re
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import grpc

from flexclear._shared.certificates import check_usable
from flexclear._shared.settings import bad_setting, read_key_pair
from flexclear.faults import Fault
from flexclear_server.service.api.authorities import Authorities
from flexclear_server.service.api.reloading import Reading, Reloaded
from flexclear_server.service.settings import Settings

# The object identifiers of RSA with SHA-2 or PSS, of ECDSA with SHA-2, and of Ed25519.
_SIGNATURES = re.compile(r"1.2.840.113549.1.1.1[0-4]|1.2.840.10045.4.3.[1-4]|1.3.101.112")


class _Identity(NamedTuple):
    #: The key and the chain of certificates, in PEM.
    pair: tuple[bytes, bytes]
    #: Those by which clients may reach the server.
    names: frozenset[str]
    issuer: object
    #: Whether the chain holds the issuer, as an intermediate authority.
    has_intermediate: bool
    end_unix_seconds: float


class Certificates:
    """The key pair is reloaded apart from the authorities, so its faults delay no revocation."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._identity = Reloaded[_Identity | None]("certificates", self._read)
        self.authorities = Authorities(settings.tls_client_ca) if settings.tls_client_ca else None
        if self.authorities and not self._identity.value:
            raise bad_setting("tls_client_ca", "mutual TLS also needs --tls-cert and --tls-key")
        self._in_use: tuple[_Identity | None, frozenset[str]] = (None, frozenset())

    async def keep_fresh(self) -> None:
        if self._identity.value:
            await self._identity.keep_fresh()

    def credentials(self) -> grpc.ServerCredentials | None:
        self._in_use = (None, frozenset())
        first, mutual = self._if_changed(), self.authorities is not None
        return first and grpc.dynamic_ssl_server_credentials(first, self._if_changed, mutual)

    def _if_changed(self) -> Any:
        """gRPC calls this before each handshake."""
        identity = self._identity.value
        # gRPC cannot be left without any authority. The last ones then stay for handshakes alone.
        trusted = (self.authorities.value if self.authorities else None) or self._in_use[1]
        if identity is None or (identity, trusted) == self._in_use:
            return None
        self._in_use = identity, trusted
        roots = "".join(sorted(trusted)).encode() or None
        return grpc.ssl_server_certificate_configuration([identity.pair], roots)

    def _read(self, in_use: _Identity | None) -> Reading[_Identity | None]:
        key, path = self._settings.tls_key, self._settings.tls_cert
        if in_use and key and path:
            with suppress(OSError):
                if (key.read_bytes(), path.read_bytes()) == in_use.pair:
                    return in_use, _expiry(in_use, path)
        if not ((pair := read_key_pair(key, path)) and key and path):
            return None, []
        check_usable(key, path, pair[1], as_server=True)
        identity = _described(pair, path)
        if problem := _problem(identity, in_use):
            raise bad_setting("tls_cert", f"{path} {problem}")
        return identity, []


def _described(pair: tuple[bytes, bytes], path: Path) -> _Identity:
    """It also refuses what OpenSSL accepts, but gRPC's own TLS library does not."""
    from cryptography import x509  # A server without TLS starts sooner without it.

    try:
        own, *issuers = x509.load_pem_x509_certificates(pair[1])
        extensions = {type(each.value): each.value for each in own.extensions}
    except (ValueError, x509.InvalidVersion, x509.DuplicateExtension):
        raise bad_setting("tls_cert", f"{path} is not a plain X.509 certificate") from None
    signed = [each for each in (own, *issuers) if each.issuer != each.subject]
    if not all(
        _SIGNATURES.fullmatch(each.signature_algorithm_oid.dotted_string) for each in signed
    ):
        problem = "needs signatures by Ed25519, or by RSA or ECDSA with SHA-2"
        raise bad_setting("tls_cert", f"{path} {problem}")
    if x509.KeyUsage in extensions and not extensions[x509.KeyUsage].digital_signature:
        raise bad_setting("tls_cert", f"{path} lacks the key usage digitalSignature")
    alternative = extensions.get(x509.SubjectAlternativeName, ())
    names = [
        str(each.value) for each in alternative if isinstance(each, x509.DNSName | x509.IPAddress)
    ]
    common = [str(each.value) for each in own.subject.get_attributes_for_oid(x509.OID_COMMON_NAME)]
    # A common name counts only where there is no other, and never as an address.
    names = names or [name for name in common if not re.fullmatch(r"[\d.]+|.*:.*", name)]
    return _Identity(
        pair,
        frozenset(name.lower() for name in names),
        own.issuer,
        any(each.subject == own.issuer for each in signed),
        own.not_valid_after_utc.timestamp(),
    )


def _expiry(identity: _Identity, path: Path) -> list[Fault]:
    expired = time.time() > identity.end_unix_seconds
    return (
        [Fault("tls_cert", f"{path} has expired, so no new client can connect")] if expired else []
    )


def _problem(new: _Identity, in_use: _Identity | None) -> str | None:
    """Beyond what a handshake shows. The clients of a sound certificate must be able to go on."""
    if not new.names:
        return "names no host"
    if in_use is None or time.time() > in_use.end_unix_seconds:
        return None
    if in_use.has_intermediate and new.issuer == in_use.issuer and not new.has_intermediate:
        return "lacks the certificate of its issuer, which the one in use has after it"
    if not any(_overlap(one, other) for one in new.names for other in in_use.names):
        names = ", ".join(sorted(in_use.names))
        return f"has none of the names in use ({names}); to change them all, restart the server"
    return None


def _overlap(one: str, other: str) -> bool:
    """Whether a host can match both names. A wildcard stands for the first label."""
    (label, _, rest), (other_label, _, other_rest) = one.partition("."), other.partition(".")
    return rest == other_rest and (label == other_label or "*" in (label, other_label))
