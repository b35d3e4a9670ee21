"""The authorities whose clients may call. gRPC checks them only when a connection is made."""

import functools
import re
import ssl
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from flexclear._shared.certificates import certificates_in
from flexclear._shared.settings import bad_setting, read_setting
from flexclear.faults import Fault
from flexclear_server.service.api.reloading import Reading, Reloaded

if TYPE_CHECKING:
    from cryptography.x509 import Certificate

_SETTING = "tls_client_ca"


class Authorities(Reloaded[frozenset[str]]):
    """The file's certificates, each in PEM. An emptied file trusts nobody."""

    def __init__(self, path: Path) -> None:
        self._path = path
        super().__init__("client authorities", self._read_file)
        self._ever_taken = self.value

    def take(self, reading: Reading[frozenset[str]]) -> bool:
        changed = super().take(reading)
        self._ever_taken |= self.value
        return changed

    def still_trust(self, chain: str) -> bool:
        """`chain` has passed a handshake: it is a client's certificate, and those sent with it."""
        return self._ever_taken == self.value or _leads_to_root(chain, self.value)

    def _read_file(self, in_use: frozenset[str] | None) -> Reading[frozenset[str]]:
        text = read_setting(_SETTING, self._path).decode("utf-8-sig", "replace")
        known = in_use or frozenset()
        found = [each for each in certificates_in(text) if each in known or _is_sound(each)]
        emptied = in_use is not None and not re.sub(r"#.*", "", text).strip()
        if not (found or emptied):
            raise bad_setting(_SETTING, f"{self._path} holds no PEM certificate")
        damaged = len(re.findall("-BEGIN .*CERTIFICATE-", text)) > len(found)
        faults = [Fault(_SETTING, f"{self._path} holds a damaged certificate")] if damaged else []
        return frozenset(found), faults


def _is_sound(certificate: str) -> bool:
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=certificate)
    except (ssl.SSLError, TypeError):
        return False
    return True


@functools.lru_cache(4_096)
def _leads_to_root(chain: str, authorities: frozenset[str]) -> bool:
    """As in a handshake, a path must end at a root, so its intermediates go when it does."""
    shown, trusted = list(_parsed(certificates_in(chain))), _trusted(authorities)
    reached, others = list(_parsed(certificates_in(chain)[:1])), {*shown, *trusted}
    for certificate in reached:  # The list grows as the path is followed.
        if certificate in trusted and certificate.issuer == certificate.subject:
            return True
        reached += [each for each in others if each not in reached and _signed(each, certificate)]
    return False


@functools.lru_cache(1)
def _trusted(authorities: frozenset[str]) -> "frozenset[Certificate]":
    return frozenset(_parsed(authorities))


def _parsed(certificates: Iterable[str]) -> "Iterator[Certificate]":
    # A server without TLS starts sooner without this import.
    from cryptography.x509 import InvalidVersion, load_der_x509_certificate

    for certificate in certificates:
        with suppress(ValueError, InvalidVersion):
            parsed = load_der_x509_certificate(ssl.PEM_cert_to_DER_cert(certificate))
            _ = parsed.issuer, parsed.subject  # These are parsed, and can fail, on first use.
            yield parsed


def _signed(issuer: "Certificate", certificate: "Certificate") -> bool:
    from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
    from cryptography.x509 import BasicConstraints, DuplicateExtension

    try:
        certificate.verify_directly_issued_by(issuer)
        # A client of a trusted authority must not vouch for others. Old roots have no extensions.
        return issuer.issuer == issuer.subject or any(
            isinstance(each.value, BasicConstraints) and each.value.ca for each in issuer.extensions
        )
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, DuplicateExtension):
        return False
