"""Whether a certificate is of use. gRPC takes any, and then only its connections fail."""

import re
import ssl
from contextlib import suppress

from flexclear._shared.settings import File, bad_setting

# The kinds of key that gRPC's peers accept, by their object identifiers in DER: RSA, P-256, P-384.
_USABLE_KEYS = ("06092a864886f70d010101", "06082a8648ce3d030107", "06052b81040022")
# By OpenSSL's code, where its own words would not say what to do.
_PROBLEMS = {
    **dict.fromkeys((7, 19, 20, 21), "the certificates after the first are not its issuers'"),
    26: "its key usage, or an issuer's, is for another purpose",
}


def certificates_in(pem: str) -> list[str]:
    """Each in one spelling, whatever the line ends and indents."""
    return [
        "\n".join([ssl.PEM_HEADER, *body.split(), ssl.PEM_FOOTER, ""])
        for body in re.findall(r"-BEGIN [\w ]*CERTIFICATE-+([^-]*)-+END ", pem)
    ]


def check_usable(key: File, certificate: File, pem: bytes, *, as_server: bool) -> None:
    """Raises unless a peer that trusts the file's later certificates would accept the first.

    `pem` is what the file holds.
    """
    chain = certificates_in(pem.decode(errors="replace"))
    try:
        der = ssl.PEM_cert_to_DER_cert(chain[0])
        if any(bytes.fromhex(kind) in der for kind in _USABLE_KEYS):
            _handshake(key, certificate, "".join(chain[1:] or chain), as_server)
            return
        problem = "gRPC needs a key of RSA, or of ECDSA on P-256 or P-384"
    except ssl.SSLCertVerificationError as error:
        problem = _PROBLEMS.get(error.verify_code, error.verify_message)
    except (OSError, ValueError, IndexError) as error:
        problem = f"a handshake fails: {getattr(error, 'reason', None) or error}"
    peer = "client" if as_server else "server"
    raise bad_setting("tls_cert", f"no {peer} could accept {certificate}: {problem}")


def _handshake(key: File, certificate: File, trusted: str, as_server: bool) -> None:
    """Between two ends in memory, so that OpenSSL checks dates, usages and the chain."""
    server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    client = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    client.check_hostname, client.verify_mode = False, ssl.CERT_NONE
    for context in (server, client):
        context.load_cert_chain(certificate, key, password="")
    judge = client if as_server else server
    judge.verify_mode = ssl.CERT_REQUIRED
    judge.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    judge.load_verify_locations(cadata=trusted)
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    ends = client.wrap_bio(down, up), server.wrap_bio(up, down, server_side=True)
    for end in ends * 3:
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
