"""Bad settings stop the start with a message that says what to do, and print no password."""

import asyncio
import dataclasses
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from flexclear import InvalidInputError
from flexclear._shared.addresses import Address
from flexclear_cli.serve import ServeFlags
from flexclear_server.service import server as lifecycle
from flexclear_server.service.api import listener
from flexclear_server.service.api.access import Access
from flexclear_server.service.settings import Settings
from flexclear_server.service.store import Store
from tests.service.certificates import Authority
from tests.service.harness import FLEXCLEAR, environment
from tests.service.postgres import PASSWORD


@pytest.fixture
def closed_port():
    """A loopback port of ours on which nothing listens."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


def refusal(tmp_path, *flags):
    command = [*FLEXCLEAR, "serve", "--workers", "1", *flags]
    run = subprocess.run(
        command, cwd=tmp_path, env=environment(), capture_output=True, text=True, timeout=120
    )
    assert run.returncode == 2 and "Traceback" not in run.stderr, run.stderr
    return run.stderr


def test_every_setting_has_a_flag_with_the_same_default():
    assert Settings(**vars(ServeFlags())) == Settings()
    names = [{field.name for field in dataclasses.fields(each)} for each in (Settings, ServeFlags)]
    assert names[0] - names[1] == {"engine", "private_token"}


def test_numbers_out_of_range_are_all_named(tmp_path):
    said = refusal(tmp_path, "--queue-size=-1", "--solve-limit-seconds=nan", "--retain-days=0")
    assert all(flag in said for flag in ("--queue-size", "--solve-limit-seconds", "--retain-days"))


def test_a_port_in_use_is_an_error(server, tmp_path):
    said = refusal(tmp_path, "--listen", server.address)
    assert f"--listen: cannot listen on {server.address}: Address already in use" in said
    assert server.client.is_healthy()


def test_an_unreachable_cluster_is_an_error(monkeypatch, closed_port):
    pytest.importorskip("distributed", reason="the extra `cluster` is not installed")
    monkeypatch.setattr("flexclear_server.service.jobs.dask_pool._CONNECT_SECONDS", 0.2)

    async def start():
        pool = lifecycle._executor(Settings(cluster=f"tcp://127.0.0.1:{closed_port}"))
        try:
            await pool.start()
        finally:
            await pool.close()

    with pytest.raises(InvalidInputError, match=r"cluster: no scheduler answers.*dask scheduler"):
        asyncio.run(start())


@pytest.mark.parametrize(
    ("tls", "tokens", "mutual", "insecure", "allowed"),
    [
        (False, False, False, False, False),
        (True, False, False, False, False),
        (False, True, False, False, False),
        (True, True, False, False, True),
        (True, False, True, False, True),
        (False, False, False, True, True),
    ],
)
def test_beyond_loopback_needs_encryption_and_authentication(
    tmp_path, monkeypatch, tls, tokens, mutual, insecure, allowed
):
    authority = Authority(tmp_path, "authority")
    certificate, key = authority.issue("server.example") if tls else (None, None)
    settings = Settings(
        listen="0.0.0.0:50051",
        tls_cert=certificate,
        tls_key=key,
        tls_client_ca=authority.certificate if mutual else None,
        access_file=tmp_path / "access.toml" if tokens else None,
        allow_insecure=insecure,
    )

    def stop_short(**_):
        raise InterruptedError  # The check was passed; no port is opened.

    monkeypatch.setattr(listener.grpc.aio, "server", stop_short)
    with pytest.raises(InterruptedError if allowed else InvalidInputError):
        listener.bind(settings)


def test_metrics_beyond_loopback_need_their_own_flag(monkeypatch):
    monkeypatch.setattr(listener, "start_http_server", None)
    with pytest.raises(InvalidInputError, match="--allow-public-metrics"):
        listener.serve_metrics("0.0.0.0:9464", False, None)


@pytest.mark.parametrize(
    ("text", "is_loopback"),
    [("localhost:1", True), ("[::1]:1", True), ("127.0.0.2:1", True), ("[::]:1", False)],
)
def test_loopback_is_recognised(text, is_loopback):
    assert Address.parse(text).is_loopback is is_loopback and str(Address.parse(text)) == text


def test_bad_tls_files_are_named(tmp_path):
    authority = Authority(tmp_path, "authority")
    (certificate, key), (_, other_key) = authority.issue("one"), authority.issue("two")
    for files, problem in [
        ({"tls_cert": certificate}, "tls_key: give both"),
        ({"tls_cert": certificate, "tls_key": tmp_path / "absent"}, "cannot read .*absent"),
        ({"tls_cert": certificate, "tls_key": other_key}, "not a PEM certificate and its"),
        ({"tls_cert": certificate, "tls_key": key, "tls_client_ca": key}, "no PEM certificate"),
        ({"tls_client_ca": authority.certificate}, "also needs --tls-cert"),
    ]:
        with pytest.raises(InvalidInputError, match=problem):
            listener.bind(Settings(listen="127.0.0.1:0", **files))


@pytest.mark.parametrize(
    ("entry", "problem"),
    [
        ("token = 's3cret-in-the-wrong-place'", "unknown key 'token'"),
        ("token_file = 'short'", "at least 16 characters"),
        ("token_file = 'spaced'", "one word"),
        ("token_file = 'absent'", "cannot read"),
        ("token_env = 'UNSET_s3cret'", "is not set"),
        ("certificate = 'ems'", "--tls-client-ca"),
        ("token_file = 'good'\nroles = ['root']", "roles must list some of clear, read, control"),
        ("token_file = 'good'\nmarkets = 'north'", "markets must list"),
        ("token_file = 'good'", "the same credential as 'first'"),
        ("= s3cret", "is not TOML"),
    ],
)
def test_a_bad_access_file_is_explained(tmp_path, entry, problem):
    for name, token in [("short", "s3cret"), ("spaced", "s3cret " * 5), ("good", "s3cret" * 5)]:
        (tmp_path / name).write_text(token)
    grant = ["roles = ['read']", "markets = ['*']"]
    lines = ["[callers.first]", "token_file = 'good'", *grant, "[callers.second]", entry]
    lines += [line for line in grant if line.split()[0] not in entry]
    (tmp_path / "access.toml").write_text("\n".join(lines))
    with pytest.raises(InvalidInputError, match=problem) as refused:
        Access(Settings(access_file=tmp_path / "access.toml"))
    assert "s3cret" not in str(refused.value)


def test_an_empty_access_file_does_not_open_the_server(tmp_path):
    (tmp_path / "access.toml").write_text("[callers]")
    with pytest.raises(InvalidInputError, match=r"\[callers.NAME\]"):
        Access(Settings(access_file=tmp_path / "access.toml"))


@pytest.mark.parametrize(
    ("url", "problem"),
    [
        ("store.db", "is not a URL such as"),
        ("sqlite://", "needs a file"),
        ("sqlite:///{folder}/absent/store.db", "its folder exists"),
        ("sqlite:///{folder}/text", "not a database"),
        ("mysql://ems:s3cret@127.0.0.1:{port}/x", "must be SQLite or PostgreSQL"),
        ("postgresql+psycopg://ems:s3cret", "is not a URL"),
        ("postgresql+psycopg://ems:a@s3cret@127.0.0.1:{port}/x", "%40"),
        ("postgresql+psycopg://ems:s3cret@127.0.0.1:{port}/x", "the database is running"),
        ("postgresql://ems@127.0.0.1:{port}/x?password=s3cret", "the database is running"),
    ],
)
def test_a_bad_store_is_explained(tmp_path, closed_port, url, problem):
    if "running" in problem:
        pytest.importorskip("psycopg", reason="the extra `postgres` is not installed")
    (tmp_path / "text").write_text("not a database " * 20)
    with pytest.raises(InvalidInputError, match=problem) as refused:
        Store(url.format(folder=tmp_path, port=closed_port))
    assert "s3cret" not in str(refused.value)


def test_a_wrong_password_is_not_printed(postgres):
    with pytest.raises(InvalidInputError, match="authentication failed") as refused:
        Store(postgres.new_store().replace(PASSWORD, "s3cret"))
    assert "s3cret" not in str(refused.value)


def test_a_store_from_a_newer_release_is_left_alone(tmp_path):
    Store(f"sqlite:///{tmp_path}/new.db").database.close()
    with closing(sqlite3.connect(tmp_path / "new.db")) as database, database:
        database.execute("UPDATE alembic_version SET version_num = '999'")
    before = (tmp_path / "new.db").read_bytes()
    with pytest.raises(InvalidInputError, match=r"format 999, from a newer.*Upgrade flexclear"):
        Store(f"sqlite:///{tmp_path}/new.db")
    assert (tmp_path / "new.db").read_bytes() == before


def test_a_missing_extra_is_named(monkeypatch, closed_port):
    for module in ("psycopg", "distributed"):
        monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, "flexclear_server.service.jobs.dask_pool", raising=False)
    with pytest.raises(InvalidInputError, match=r"extra `postgres`"):
        Store(f"postgresql+psycopg://127.0.0.1:{closed_port}/x")
    with pytest.raises(InvalidInputError, match=r"extra `cluster`"):
        lifecycle._executor(Settings(cluster=f"tcp://127.0.0.1:{closed_port}"))
