"""Which certificates a server takes, and how a client renews its own."""

import asyncio
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from grpc_health.v1 import health, health_pb2_grpc

import flexclear
from flexclear import Credentials, InvalidInputError
from flexclear_server.service.api.certificates import Certificates
from flexclear_server.service.settings import Settings
from tests.service.certificates import Authority
from tests.service.harness import fails_with, reload

FOR_CLIENTS = x509.ExtendedKeyUsage([x509.ExtendedKeyUsageOID.CLIENT_AUTH])
FOR_SERVERS = x509.ExtendedKeyUsage([x509.ExtendedKeyUsageOID.SERVER_AUTH])
FOR_KEY_AGREEMENT = x509.KeyUsage(*(index == 4 for index in range(9)))
FOR_SIGNING_LISTS = x509.KeyUsage(*(index == 6 for index in range(9)))


def under(root, name="middle", **options):
    return Authority(root.certificate.parent, name, root, **options)


def with_next_root(root):
    roots = root, Authority(root.certificate.parent, "next")
    return b"".join(each.certificate.read_bytes() for each in roots)


def on_curve(curve):
    return lambda root: root.issue("new", key=ec.generate_private_key(curve))


# How to make each from a root, and what its refusal says.
KINDS = {
    "P-256": (lambda root: root.issue("new", FOR_SERVERS), None),
    "P-384": (on_curve(ec.SECP384R1()), None),
    "RSA": (lambda root: root.issue("new", key=rsa.generate_private_key(65537, 2048)), None),
    "with its root": (lambda root: root.issue("new", chain=root.certificate.read_bytes()), None),
    "with two roots": (lambda root: root.issue("new", chain=with_next_root(root)), None),
    "two intermediates": (lambda root: under(under(root), "lower").issue("new"), None),
    "expired": (lambda root: root.issue("new", days=(-2, -1)), "has expired"),
    "not yet valid": (lambda root: root.issue("new", days=(1, 2)), "not yet valid"),
    "Ed25519": (lambda root: root.issue("new", key=ed25519.Ed25519PrivateKey.generate()), "P-256"),
    "Ed448": (lambda root: root.issue("new", key=ed448.Ed448PrivateKey.generate()), "P-256"),
    "P-521": (on_curve(ec.SECP521R1()), "P-256"),
    "secp256k1": (on_curve(ec.SECP256K1()), "P-256"),
    "for clients": (lambda root: root.issue("new", FOR_CLIENTS), "key usage"),
    "for signing lists": (lambda root: root.issue("new", FOR_SIGNING_LISTS), "key usage"),
    "for key agreement": (lambda root: root.issue("new", FOR_KEY_AGREEMENT), "digitalSignature"),
    "signed with SHA-3": (lambda root: root.issue("new", digest=hashes.SHA3_256()), "SHA-2"),
    "expired issuer": (lambda root: under(root, days=(-2, -1)).issue("new"), "has expired"),
    "issuer is no authority": (
        lambda root: under(root, is_authority=False).issue("new"),
        "invalid CA",
    ),
    "another issuer's chain": (
        lambda root: under(root).issue("new", chain=under(root, "other").chain),
        "not its issuers'",
    ),
    "a namesake's chain": (
        lambda root: under(root).issue("new", chain=under(root).chain),
        "not its issuers'",
    ),
}


@pytest.fixture
def root(tmp_path):
    return Authority(tmp_path, "root")


@contextmanager
def bare_server(files, client_authority=None, port=0):
    """gRPC's own health service, which takes whatever certificate it is given."""
    certificate, key = (path.read_bytes() for path in files)
    roots = client_authority and client_authority.certificate.read_bytes()
    server = grpc.server(ThreadPoolExecutor(2))
    health_pb2_grpc.add_HealthServicer_to_server(health.HealthServicer(), server)
    credentials = grpc.ssl_server_credentials([(key, certificate)], roots, bool(roots))
    port = server.add_secure_port(f"127.0.0.1:{port}", credentials)
    server.start()
    try:
        yield port
    finally:
        server.stop(0).wait()


def connects(files, root):
    try:
        with (
            bare_server(files) as port,
            flexclear.Client(f"127.0.0.1:{port}", Credentials(tls_ca=root.certificate)) as client,
        ):
            return client.is_healthy(timeout_seconds=60)
    except (RuntimeError, flexclear.ServiceError):
        return False


def install(files, over):
    for new, old in zip(files, over, strict=True):
        shutil.copy(new, old)


def serving(files):
    return Certificates(Settings(tls_cert=files[0], tls_key=files[1]))._identity


@pytest.mark.parametrize("kind", KINDS)
def test_a_certificate_is_taken_exactly_if_a_client_can_use_it(root, kind):
    make, problem = KINDS[kind]
    files, in_use = make(root), root.issue("old")
    assert connects(files, root) is (problem is None)
    running = serving(in_use)
    install(files, in_use)
    assert reload(running) is (problem is None)
    if problem:
        with pytest.raises(InvalidInputError, match=f"tls_cert: .*new.pem.*{problem}"):
            serving(files)


def test_a_renewal_must_serve_the_clients_of_the_certificate_in_use(root):
    middle = under(root)
    in_use = middle.issue("old")
    running = serving(in_use)
    for files, problem in [
        (middle.issue("bare", chain=b""), "lacks the certificate of its issuer"),
        (middle.issue("elsewhere", host="127.0.0.2"), "none of the names in use (127.0.0.1, old)"),
        ((middle.issue("one")[0], middle.issue("two")[1]), "its unencrypted key"),
    ]:
        assert not connects(files, root)
        install(files, in_use)
        assert not reload(running) and problem in str(running.read()[1][0])
    install(middle.issue("new"), in_use)
    assert reload(running)


async def healthy(client):
    answer = client.is_healthy(timeout_seconds=60)
    return await answer if asyncio.iscoroutine(answer) else answer


@pytest.mark.parametrize("kind", [flexclear.Client, flexclear.AsyncClient])
def test_a_client_takes_its_renewed_files_unless_they_are_unusable(root, tmp_path, kind):
    successor, own = Authority(tmp_path, "successor"), root.issue("own")
    trusted = shutil.copy(root.certificate, tmp_path / "trusted.pem")
    credentials = Credentials(tls_ca=trusted, tls_cert=own[0], tls_key=own[1])

    async def renew():
        with bare_server(root.issue("server"), root) as port:
            client = kind(f"127.0.0.1:{port}", credentials)
            for unusable in ("expired", "Ed25519", "P-256"):  # The last is for servers only.
                install(KINDS[unusable][0](root), own)
                assert await healthy(client)
            trusted.write_text("")
            assert await healthy(client)
        with bare_server(successor.issue("server"), successor, port):
            with fails_with("UNAVAILABLE"):
                await healthy(client)
            install([*successor.issue("new"), successor.certificate], [*own, trusted])
            assert await healthy(client)
            if closing := client.close():
                await closing

    asyncio.run(renew())


def test_the_channels_of_earlier_certificates_are_closed_once_no_call_needs_them(root):
    own = root.issue("own")
    with flexclear.Client("127.0.0.1:1", Credentials(tls_cert=own[0], tls_key=own[1])) as client:
        channels = client._connection.channels
        in_use = channels.lease(0)
        root.issue("own")
        unused = channels.lease(0).channel
        root.issue("own")
        channels.lease(0)
        assert in_use.channel.unary_unary("/any/call")
        with pytest.raises(ValueError, match="closed"):
            unused.unary_unary("/any/call")(b"")
