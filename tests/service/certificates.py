"""Throw-away certificate authorities."""

import ipaddress
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec


class Authority:
    """A root, or an intermediate under `parent`."""

    def __init__(self, folder, name, parent=None, *, is_authority=True, days=(-1, 1)):
        self._folder, self._name = folder, _name(name)
        self._key = ec.generate_private_key(ec.SECP256R1())
        constraints = [x509.BasicConstraints(is_authority, None)]
        self.certificate = folder / f"{name}.pem"
        self.certificate.write_bytes((parent or self)._sign(name, self._key, constraints, days))
        #: What its certificates are sent with.
        self.chain = self.certificate.read_bytes() + parent.chain if parent else b""

    def issue(
        self, name, *extensions, key=None, days=(-1, 1), host="127.0.0.1", chain=None, digest=None
    ):
        """The files of a certificate and its key, good for `name` and `host`."""
        key = key or ec.generate_private_key(ec.SECP256R1())
        path, key_path = (self._folder / f"{name}.{kind}" for kind in ("pem", "key"))
        key_path.write_bytes(
            key.private_bytes(
                serialization.Encoding.PEM,
                serialization.PrivateFormat.PKCS8,
                serialization.NoEncryption(),
            )
        )
        names = [x509.DNSName(name), x509.IPAddress(ipaddress.ip_address(host))]
        signed = self._sign(
            name, key, [x509.SubjectAlternativeName(names), *extensions], days, digest
        )
        path.write_bytes(signed + (self.chain if chain is None else chain))
        return path, key_path

    def _sign(self, name, key, extensions, days, digest=None):
        start, end = (datetime.now(UTC) + timedelta(days=each) for each in days)
        builder = x509.CertificateBuilder(
            self._name, _name(name), key.public_key(), x509.random_serial_number(), start, end
        )
        for extension in extensions:
            builder = builder.add_extension(extension, False)
        return builder.sign(self._key, digest or hashes.SHA256()).public_bytes(
            serialization.Encoding.PEM
        )


def _name(text):
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])
