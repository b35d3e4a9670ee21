"""What is revoked is shut out, also on open connections and running calls."""

import asyncio
import shutil
from contextlib import closing
from types import SimpleNamespace

import grpc
import pytest

import flexclear
from flexclear import Credentials
from flexclear.v1.redispatch_service_pb2 import WatchPolicyRequest
from flexclear.v1.redispatch_service_pb2_grpc import RedispatchServiceStub
from flexclear_server.service.api.access import Access, Role
from flexclear_server.service.api.access_file import digest
from flexclear_server.service.api.authorities import Authorities
from flexclear_server.service.errors import CallError
from flexclear_server.service.settings import Settings
from tests.service.certificates import Authority
from tests.service.harness import Pending, eventually, fails_with, reload, scripted


def token(name):
    return name.ljust(16, "-")


def table(name, roles="['clear', 'control']", markets="['north', 'south']", more=""):
    keys = {"token_file": repr(name), "roles": roles, "markets": markets}
    lines = (f"{key} = {value}\n" for key, value in keys.items() if value)
    return f"[callers.{name}]\n{''.join(lines)}{more}\n"


def write_access(folder, *names):
    for name in names:
        (folder / name).write_text(token(name))
    (path := folder / "access.toml").write_text("".join(map(table, names)))
    return path


@pytest.fixture
def access(tmp_path):
    return Access(Settings(access_file=write_access(tmp_path, "ems", "rtu")))


def rights(access, name):
    """The roles and markets that the caller's first token has; None if it is not known."""
    caller = access.callers.get(digest(token(name)))
    return caller and " ".join([*sorted(caller.roles), *sorted(caller.markets)])


ALL = "clear control north south"
RTU = table("rtu")
# The files that are rewritten or, for None, deleted, and what is then left to `ems`.
EDITS = {
    "table removed": ({"access.toml": RTU}, None),
    "table renamed away": ({"access.toml": RTU + table("ems").replace("callers", "off")}, None),
    "no roles": ({"access.toml": RTU + table("ems", "[]")}, "north south"),
    "no markets": ({"access.toml": RTU + table("ems", markets="[]")}, "clear control"),
    "line of roles removed": ({"access.toml": RTU + table("ems", None)}, "north south"),
    "line of token removed": (
        {"access.toml": RTU + table("ems").replace("token_file", "# token_file")},
        None,
    ),
    "token emptied": ({"ems": ""}, None),
    "token deleted": ({"ems": None}, None),
    "token overwritten": ({"ems": "revoked"}, None),
    "token replaced beside broken TOML": ({"access.toml": "[callers", "ems": token("new")}, None),
    "removed beside a faulty table": ({"access.toml": table("rtu", "['root']")}, None),
    "removed beside a new faulty one": ({"access.toml": RTU + table("tokenless")}, None),
    "a role removed, markets faulty": (
        {"access.toml": RTU + table("ems", "['control', 'read']", "'west'")},
        "control north south",
    ),
    "a market removed, a key unknown": (
        {"access.toml": RTU + table("ems", markets="['north', 'west']", more="note = 1")},
        "clear control north",
    ),
    "a key misspelt": ({"access.toml": RTU + table("ems").replace("roles", "role")}, ALL),
    "another takes its token": (
        {"access.toml": RTU + table("x") + table("ems"), "x": token("ems")},
        ALL,
    ),
    "broken TOML": ({"access.toml": "[callers"}, ALL),
    "every file away": ({"access.toml": None, "ems": None, "rtu": None}, ALL),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_takes_what_it_revokes_and_nothing_else(access, tmp_path, edit):
    files, left = EDITS[edit]
    for name, text in files.items():
        (tmp_path / name).unlink() if text is None else (tmp_path / name).write_text(text)
    for _ in range(2):
        reload(access._file)
        assert (rights(access, "ems"), rights(access, "rtu")) == (left, ALL)
    assert "x" not in [caller.name for caller in access.callers.values()]
    write_access(tmp_path, "ems", "rtu")
    reload(access._file)
    assert rights(access, "ems") == ALL


@pytest.mark.parametrize("text", ["", "# nobody\n", "[callers]\n"])
def test_the_last_caller_can_be_removed(access, tmp_path, text):
    (tmp_path / "access.toml").write_text(text)
    assert reload(access._file) and access.callers == {}


def test_a_file_that_is_caught_half_written_revokes_nothing(access, tmp_path):
    for text in ("", table("ems"), table("ems") + RTU):
        (tmp_path / "access.toml").write_text(text)
        assert not access._file.take(access._file.read())


@pytest.mark.parametrize(
    ("markets", "lists", "is_cut"),
    [("['north']", False, False), ("['north']", True, True), ("['*']", True, False)],
)
def test_a_call_is_cut_only_for_a_market_that_it_relies_on(
    access, tmp_path, markets, lists, is_cut
):
    headers = [("authorization", f"Bearer {token('ems')}")]
    context = SimpleNamespace(invocation_metadata=lambda: headers, auth_context=dict)

    async def call():
        async with access.admit(context) as caller:
            caller.require(Role.CLEAR, "north")
            assert not lists or caller.markets
            (tmp_path / "access.toml").write_text(table("ems", markets=markets))
            reload(access._file)
            access._check_running()
            await asyncio.sleep(0.01)

    if is_cut:
        with pytest.raises(CallError, match="has lost a market"):
            asyncio.run(call())
    else:
        asyncio.run(call())


def test_running_calls_end_with_their_rights_and_their_clearings_take_no_force(
    launch, tmp_path, gate
):
    path = write_access(tmp_path, "ems", "gone", "demoted", "moved")
    server = launch("--access-file", path, credentials=Credentials(token=token("ems"))).ready()
    ems = server.client
    gone, demoted, moved = (
        flexclear.Client(server.address, Credentials(token=token(name)))
        for name in ("gone", "demoted", "moved")
    )
    wide = [f"V{ver}" for ver in range(100)]
    first = {id: ems.clear(scripted(id, units=100, vers=wide)).id for id in ("north", "south")}
    options = [("grpc.http2.bdp_probe", 0)]  # With a fixed window, a send soon blocks.
    with gone, demoted, moved, grpc.insecure_channel(server.address, options) as channel:
        headers = [("authorization", f"Bearer {token('gone')}"), ("flexclear-small-parts", "1")]
        stub = RedispatchServiceStub(channel)
        blocked = stub.WatchPolicy(WatchPolicyRequest(market_id="north"), metadata=headers)
        quiet = [each.redispatch_stream("north") for each in (gone, demoted, moved)]
        switched = moved.redispatch_stream("north")
        assert all(stream.query({}) for stream in (*quiet, switched)) and next(blocked)
        switched._dialogue._target.market_id = "south"
        switched.query({})
        running = Pending(gone, scripted("north", until=gate))
        running.worker()
        cut = [Pending(each, scripted("north")) for each in (demoted, moved)]
        kept = Pending(moved, scripted("south", until=gate))
        for each in (*cut, kept):
            each.reaches("waiting")
        assert server.metric("flexclear_open_streams") == 5

        path.write_text(
            table("ems") + table("demoted", "['read']") + table("moved", markets="['south']")
        )
        with fails_with("UNAUTHENTICATED", "the call was cut"):
            running.result()
        for each, reason in zip(cut, ("lacks the role", "no access to this market"), strict=True):
            with fails_with("PERMISSION_DENIED", reason):
                each.result()
        eventually(lambda: server.metric("flexclear_open_streams") == 1)
        with pytest.raises(grpc.RpcError, match="UNAUTHENTICATED"):
            list(blocked)
        gate.touch()
        assert kept.result().id == ems.get_policy("south").clearing_id
        assert ems.get_policy("north").clearing_id == first["north"]
        assert switched._call.is_active() and not server.events("call crashed")


def test_a_client_is_trusted_while_its_chain_leads_to_a_listed_root(tmp_path):
    kept, removed = (Authority(tmp_path, name) for name in ("kept", "removed"))
    middle, orphan = Authority(tmp_path, "middle", kept), Authority(tmp_path, "orphan", removed)
    texts = {each: each.certificate.read_text() for each in (kept, removed, middle, orphan)}
    namesake = Authority(tmp_path, "removed")
    (path := tmp_path / "authorities.pem").write_text("".join(texts.values()))
    authorities = Authorities(path)
    chains = {each: each.issue("client", chain=b"")[0].read_text() for each in texts}

    def trusted(text):
        path.write_text(text)
        reload(authorities)
        return {each for each, chain in chains.items() if authorities.still_trust(chain)}

    assert trusted("not a certificate") == trusted(texts[kept][:200]) == set(texts)
    others = texts[middle] + texts[orphan] + namesake.certificate.read_text()
    assert trusted(texts[kept] + others) == {kept, middle}
    assert trusted(texts[removed] + texts[kept][:200]) == {removed}
    assert trusted("# none\n") == set()


@pytest.mark.parametrize("with_access_file", [False, True])
def test_a_removed_authority_loses_its_open_connections(launch, tmp_path, gate, with_access_file):
    kept, removed = (Authority(tmp_path, name) for name in ("kept", "removed"))
    trusted = tmp_path / "authorities.pem"
    trusted.write_bytes(kept.certificate.read_bytes() + removed.certificate.read_bytes())
    certificate, key = kept.issue("server")
    flags = ["--tls-cert", certificate, "--tls-key", key, "--tls-client-ca", trusted]
    if with_access_file:
        flags += ["--access-file", write_access(tmp_path, "ems")]

    def credentials(certificate, key):
        return Credentials(
            tls_ca=kept.certificate, tls_cert=certificate, tls_key=key, token=token("ems")
        )

    staying = credentials(*Authority(tmp_path, "middle", kept).issue("staying"))
    server = launch(*flags, credentials=staying).ready()
    first = server.client.clear(scripted("north"))
    with (
        flexclear.Client(server.address, credentials(*removed.issue("leaving"))) as client,
        flexclear.Controller(client, "north") as controller,
        closing(server.client.watch_policy("north")) as watcher,
    ):
        assert controller.wait_for_policy(120).clearing_id == next(watcher).clearing_id == first.id
        running = Pending(client, scripted("north", until=gate))
        running.worker()
        certificate.write_text("a fault here must not delay the revocation")
        shutil.copy(kept.certificate, trusted)
        for call in (running.result, lambda: client.get_policy("north")):
            with fails_with("UNAUTHENTICATED", "no longer trusted"):
                call()
        eventually(lambda: controller.error)
        second = server.client.clear(scripted("north"))
        assert next(watcher).clearing_id == second.id != controller.policy.clearing_id

        kept.issue("leaving")
        eventually(lambda: controller.policy.clearing_id == second.id)
        trusted.write_text("")
        with fails_with("UNAUTHENTICATED", "no longer trusted"):
            next(watcher)
