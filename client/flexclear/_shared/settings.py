"""Tokens, certificates and other settings, as clients and servers both read them."""

import os
import re
import ssl
from pathlib import Path

from flexclear.faults import Fault, InvalidInputError

File = str | os.PathLike[str]


def checked_token(setting: str, raw: bytes) -> str:
    # gRPC would refuse anything else with an error that quotes it.
    if not re.fullmatch(rb"[!-~]+", raw.strip()):
        raise bad_setting(setting, "a token must be one word of printable ASCII")
    return raw.strip().decode()


def read_key_pair(key: File | None, certificate: File | None) -> tuple[bytes, bytes] | None:
    if not (key or certificate):
        return None
    if not (key and certificate):
        raise bad_setting("tls_key" if certificate else "tls_cert", "give both certificate and key")
    pair = read_setting("tls_key", key), read_setting("tls_cert", certificate)
    try:
        # gRPC reports a bad pair only as a port or a connection that fails.
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password="")
    except ssl.SSLError as error:
        problem = f"{certificate} and {key} are not a PEM certificate and its unencrypted key"
        if str(error.reason).endswith(("TOO_SMALL", "TOO_WEAK")):
            problem = f"{certificate} is too weak: RSA needs 2,048 bits, and a signature SHA-2"
        raise bad_setting("tls_cert", problem) from None
    return pair


def read_authority(setting: str, path: File | None) -> bytes | None:
    if not path:
        return None
    pem = read_setting(setting, path)
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
    except ssl.SSLError:
        raise bad_setting(setting, f"{path} holds no PEM certificate") from None
    return pem


def read_setting(setting: str, path: File) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise bad_setting(setting, f"cannot read {path}: {error.strerror}") from None


def bad_setting(setting: str, problem: str) -> InvalidInputError:
    return InvalidInputError([Fault(setting, problem)])
