"""TLS, tokens, certificates, roles and markets."""

import secrets
import shutil
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

import flexclear
from flexclear import Credentials
from flexclear.v1 import market_service_pb2, operator_service_pb2, redispatch_service_pb2
from flexclear_cli import app
from tests.service.certificates import Authority
from tests.service.harness import Server, eventually, fails_with, scripted, timed

ROLES = ("clear", "read", "control")


def _redispatch(client, market_id, _):
    with client.redispatch_stream(market_id) as stream:
        return stream.query({"a": 1})


def _withdraw(client, market_id, clearing_id):
    if market_id == "north":
        # A pending clearing, so that the other tests keep the one in force.
        with suppress(flexclear.ServiceError):
            clearing_id = client.clear(timed(scripted(market_id), 3600, 60)).id
    return client.withdraw_clearing(market_id, clearing_id)


CALLS = {
    "Clear": ("clear", lambda client, market_id, _: client.clear(scripted(market_id))),
    "GetClearing": ("read", lambda client, _, clearing_id: client.get_clearing(clearing_id)),
    "GetRequest": ("read", lambda client, _, clearing_id: client.get_request(clearing_id)),
    "ListClearings": ("read", lambda client, id, _: list(client.list_clearings(market_id=id))),
    "GetPolicy": ("control", lambda client, market_id, _: client.get_policy(market_id)),
    "GetPolicy/pinned": ("control", lambda client, _, id: client.get_policy(clearing_id=id)),
    "WatchPolicy": ("control", lambda client, market_id, _: next(client.watch_policy(market_id))),
    "Redispatch": ("control", _redispatch),
    "ListInForce": ("clear", lambda client, market_id, _: client.list_in_force(market_id)),
    "ListActions": ("clear", lambda client, market_id, _: list(client.list_actions(market_id))),
    "WithdrawClearing": ("clear", _withdraw),
    "ReinstateClearing": ("clear", lambda client, *ids: client.reinstate_clearing(*ids)),
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A server with mutual TLS, and callers by token for each role and for all but each."""
    folder = tmp_path_factory.mktemp("access")
    authority = Authority(folder, "authority")
    callers = {"admin": (ROLES, "*"), "any-controller": (["control"], "*")}
    for role in ROLES:
        callers[role] = ([role], "north")
        callers[f"not-{role}"] = ([other for other in ROLES if other != role], "north")
    tokens = {name: secrets.token_urlsafe() for name in callers}
    text = '[callers.rtu]\ncertificate = "rtu.example"\nroles = ["control"]\nmarkets = ["north"]\n'
    for name, (roles, market_id) in callers.items():
        (folder / name).write_text(tokens[name] + "\n")
        source = "token_env = 'ADMIN'" if name == "admin" else f"token_file = '{name}'"
        text += f"[callers.{name}]\n{source}\nroles = {list(roles)}\nmarkets = ['{market_id}']\n"
    (folder / "access.toml").write_text(text)
    certificate, key = authority.issue("server.example")
    flags = ["--tls-cert", certificate, "--tls-key", key, "--access-file", folder / "access.toml"]
    flags += ["--tls-client-ca", authority.certificate, "--max-streams", 10]
    certificate, key = authority.issue("gateway.example")
    tls = Credentials(tls_ca=authority.certificate, tls_cert=certificate, tls_key=key)
    admin = replace(tls, token=tokens["admin"])
    with closing(Server(folder, *flags, credentials=admin, ADMIN=admin.token).launch()) as server:
        server.ready()
        yield SimpleNamespace(
            server=server,
            folder=folder,
            authority=authority,
            tls=tls,
            tokens=tokens,
            ids={id: server.client.clear(scripted(id)).id for id in ("north", "south", "")},
            client=lambda name: flexclear.Client(
                server.address, replace(tls, token=tokens.get(name, name))
            ),
        )


def test_every_call_is_covered_here():
    files = (
        market_service_pb2.DESCRIPTOR,
        operator_service_pb2.DESCRIPTOR,
        redispatch_service_pb2.DESCRIPTOR,
    )
    services = [service for file in files for service in file.services_by_name.values()]
    methods = {method.name for service in services for method in service.methods}
    assert methods == {name.partition("/")[0] for name in CALLS}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_needs_its_role_and_its_market(site, name):
    role, call = CALLS[name]
    with site.client(role) as client:
        assert call(client, "north", site.ids["north"])
        with fails_with("PERMISSION_DENIED", "this market"):
            call(client, "south", site.ids["south"])
    with site.client(f"not-{role}") as client, fails_with("PERMISSION_DENIED", f"role '{role}'"):
        call(client, "north", site.ids["north"])
    for token in (None, "a-token-that-nobody-issued"):
        with site.client(token) as client, fails_with("UNAUTHENTICATED"):
            call(client, "north", site.ids["north"])


def test_a_stream_cannot_switch_to_another_market(site):
    with site.client("control") as client, client.redispatch_stream("north") as stream:
        stream.query({"a": 1})
        stream._dialogue._target.market_id = "south"
        with fails_with("PERMISSION_DENIED"):
            stream.query({"a": 1})


def test_studies_reach_no_controller_and_need_their_own_grant(site):
    with site.client("any-controller") as client, fails_with("PERMISSION_DENIED", "role 'read'"):
        client.get_policy(clearing_id=site.ids[""])
    with site.client("clear") as client, fails_with("PERMISSION_DENIED", "studies"):
        client.clear(scripted())
    assert site.server.client.get_policy(clearing_id=site.ids[""]).market_id == ""


def test_a_listing_holds_only_the_callers_markets(site):
    with site.client("read") as client:
        assert {clearing.market_id for clearing in client.list_clearings()} == {"north"}


def test_operators_see_only_their_markets_and_are_recorded_by_name(site):
    with site.client("clear") as client:
        client.reinstate_clearing("north", site.ids["north"])
        actions = list(client.list_actions())
        assert {each.market_id for each in [*actions, *client.list_in_force()]} == {"north"}
    assert (actions[0].caller, actions[-1].caller) == ("clear", "admin")


def test_no_caller_can_take_every_stream(site):
    eventually(lambda: site.server.metric("flexclear_open_streams") == 0)
    with site.client("control") as greedy, site.client("not-read") as other, ExitStack() as stack:
        for _ in range(8):
            stack.enter_context(greedy.redispatch_stream("north")).query({})
        with fails_with("RESOURCE_EXHAUSTED", "'control' has 8 streams"):
            _redispatch(greedy, "north", None)
        assert _redispatch(other, "north", None)


def test_callers_are_reloaded_and_a_removed_one_loses_its_open_streams(site):
    path, server = site.folder / "access.toml", site.server
    original, token_file = path.read_text(), site.folder / "guest"
    token_file.write_text(secrets.token_urlsafe())

    def rewrite(file, text, event="callers reloaded"):
        before = len(server.events(event))
        file.write_text(text)
        eventually(lambda: len(server.events(event)) > before)

    guest = "[callers.guest]\ntoken_file = 'guest'\nroles = ['control']\nmarkets = ['north']\n"
    rewrite(path, original + guest)
    with (
        flexclear.Client(server.address, replace(site.tls, token_file=token_file)) as client,
        client.redispatch_stream("north") as stream,
    ):
        assert stream.query({}).in_force
        rewrite(token_file, secrets.token_urlsafe())
        watcher = client.watch_policy("north")
        assert next(watcher) and stream.query({}).in_force
        rewrite(path, "[callers", "callers not reloaded")
        assert stream.query({}).in_force
        rewrite(path, original)
        for call in (lambda: stream.query({}), lambda: next(watcher)):
            with fails_with("UNAUTHENTICATED"):
                call()


def test_a_certificate_alone_maps_to_its_roles(site):
    certificate, key = site.authority.issue("rtu.example")
    credentials = replace(site.tls, tls_cert=certificate, tls_key=key)
    with flexclear.Client(site.server.address, credentials) as client:
        assert client.get_policy("north").market_id == "north"
        with fails_with("PERMISSION_DENIED", "caller 'rtu'"):
            client.get_request(site.ids["north"])


def test_the_handshake_fails_without_the_right_certificates(site, tmp_path):
    stranger = Authority(tmp_path, "stranger")
    certificate, key = stranger.issue("rtu.example")
    for credentials in (
        Credentials(),
        Credentials(tls_ca=site.tls.tls_ca),
        replace(site.tls, tls_ca=stranger.certificate),
        replace(site.tls, tls_cert=certificate, tls_key=key),
    ):
        credentials = replace(credentials, token=site.tokens["admin"])
        with (
            flexclear.Client(site.server.address, credentials) as client,
            fails_with("UNAVAILABLE"),
        ):
            client.get_policy("north")


def test_a_controller_reports_a_refusal_at_once(site):
    with (
        site.client("clear") as client,
        flexclear.Controller(client, "north") as controller,
        fails_with("PERMISSION_DENIED"),
    ):
        controller.wait_for_policy()


def test_commands_and_client_take_the_same_settings(site, monkeypatch):
    settings = {"server": site.server.address, "token_file": site.folder / "read"}
    settings |= {name: getattr(site.tls, name) for name in ("tls_ca", "tls_cert", "tls_key")}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
    assert site.ids["north"] in CliRunner().invoke(app, ["list", *flags]).stdout
    for name, value in settings.items():
        monkeypatch.setenv(f"FLEXCLEAR_{name.upper()}", str(value))
    assert site.ids["north"] in CliRunner().invoke(app, ["list"]).stdout
    with flexclear.Client() as client:
        assert client.get_clearing(site.ids["north"]).market_id == "north"
    refused = CliRunner().invoke(app, ["get", site.ids["south"]])
    assert refused.exit_code == 2 and "PERMISSION_DENIED" in refused.stderr


def test_no_token_reaches_the_log(site):
    for name in ("clear", "mistyped-secret-token"):
        with site.client(name) as client, pytest.raises(flexclear.ServiceError):
            client.get_policy("north")
    eventually(lambda: [e for e in site.server.events("call failed") if "token is" in e["reason"]])
    log = "".join(site.server.lines) + repr(Credentials(token=site.tokens["admin"]))
    assert not [token for token in (*site.tokens.values(), "mistyped-secret") if token in log]


def test_tls_with_tokens_needs_no_client_certificate_and_the_servers_can_be_renewed(
    launch, tmp_path
):
    authority, token = Authority(tmp_path, "authority"), secrets.token_urlsafe()
    certificate, key = authority.issue("server.example")
    access = tmp_path / "access.toml"
    access.write_text("[callers.ems]\ntoken_env = 'EMS'\nroles = ['clear']\nmarkets = ['*']")
    server = launch(
        credentials=Credentials(tls_ca=authority.certificate, token=token),
        EMS=token,
        FLEXCLEAR_SERVE_TLS_CERT=str(certificate),
        FLEXCLEAR_SERVE_TLS_KEY=str(key),
        FLEXCLEAR_ACCESS_FILE=str(access),
    ).ready()
    assert server.client.clear(scripted("north")).periods
    with flexclear.Client(server.address, Credentials(tls_ca=authority.certificate)) as client:
        assert client.is_healthy()
        with fails_with("UNAUTHENTICATED"):
            client.clear(scripted("north"))

    successor = Authority(tmp_path, "successor")
    for new, old in zip(successor.issue("renewed.example"), (certificate, key), strict=True):
        shutil.copy(new, old)
    eventually(lambda: server.events("certificates reloaded"))
    with flexclear.Client(server.address, Credentials(tls_ca=successor.certificate)) as client:
        assert client.is_healthy()
    assert server.client.is_healthy()
