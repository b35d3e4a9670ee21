"""A client's settings, and what importing it costs."""

import socket
import subprocess
import sys
from types import SimpleNamespace

import grpc
import pytest
from google.rpc import status_pb2

import flexclear
from flexclear import Client, Credentials, InvalidInputError
from flexclear._errors import translate
from flexclear.samples import six_bus


def test_importing_is_lazy_and_never_reaches_a_solver():
    script = """
import sys, flexclear
assert not {"grpc", "numpy"} & set(sys.modules)
for name in flexclear.__all__:
    getattr(flexclear, name)
assert not {"pyomo", "highspy", "flexclear_server"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    assert set(flexclear.__all__) <= set(dir(flexclear))


@pytest.mark.parametrize(
    ("server", "credentials", "problem"),
    [
        ("no-port", Credentials(), "server: 'no-port' is not HOST:PORT"),
        ("http://127.0.0.1:1", Credentials(), "is not HOST:PORT"),
        ([], Credentials(), "is not HOST:PORT"),
        ("127.0.0.1:1", Credentials(token="s3cret word"), "token: .*one word"),
        ("127.0.0.1:1", Credentials(token_file="absent"), "token_file: cannot read absent"),
        ("127.0.0.1:1", Credentials(tls_ca=__file__), "tls_ca: .*no PEM certificate"),
        ("127.0.0.1:1,flexclear.invalid:1", Credentials(token="s3cret"), "unencrypted"),
    ],
)
def test_bad_settings_are_refused_before_any_channel_is_made(
    monkeypatch, server, credentials, problem
):
    for name in ("insecure_channel", "secure_channel"):
        monkeypatch.setattr(f"grpc.{name}", None)
    with pytest.raises(InvalidInputError, match=problem) as refused:
        Client(server, credentials)
    assert "s3cret" not in str(refused.value)


def test_when_no_server_answers_each_is_named():
    with socket.socket() as one, socket.socket() as two:
        for holder in (one, two):
            holder.bind(("127.0.0.1", 0))
        addresses = [f"127.0.0.1:{holder.getsockname()[1]}" for holder in (one, two)]
        with Client(addresses) as client, pytest.raises(flexclear.ServiceError) as failure:
            client.clear(six_bus())
    assert failure.value.code.name == "UNAVAILABLE"
    assert all(f"{address}: " in failure.value.message for address in addresses)


def test_a_call_that_is_cancelled_as_the_server_ends_it_is_simply_cancelled():
    refusal = status_pb2.Status(code=grpc.StatusCode.UNAUTHENTICATED.value[0], message="revoked")
    error = SimpleNamespace(
        code=lambda: grpc.StatusCode.CANCELLED,
        details=lambda: "cancelled here",
        trailing_metadata=lambda: [("grpc-status-details-bin", refusal.SerializeToString())],
    )
    assert str(translate(error, "server")) == "CANCELLED: cancelled here"
