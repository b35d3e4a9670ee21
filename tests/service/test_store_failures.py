"""A store that hangs, fills up, goes back in time, or holds a damaged policy."""

import asyncio
import os
import shutil
import sqlite3
import threading
import zlib
from contextlib import ExitStack, closing

import pytest
import sqlalchemy as sa

from flexclear_server.service.jobs import admission
from flexclear_server.service.policies.registry import PolicyRegistry
from flexclear_server.service.store import StoreError, Submission, UnknownOutcomeError, ask_store
from tests.service.harness import eventually, fails_with, scripted, timed
from tests.service.stores import commit, opened, published, put, record

HOUR = 3600


@pytest.fixture
def store(tmp_path):
    with opened(f"sqlite:///{tmp_path}/store.db") as store:
        yield store


def test_a_database_that_freezes_before_a_commit_is_given_up_and_found_again(postgres):
    with opened(postgres.new_store()) as store:
        with (
            pytest.raises(UnknownOutcomeError),
            ExitStack() as frozen,
            store.database.writing() as connection,
        ):
            connection.exec_driver_sql("UPDATE revision SET probes = 1")
            connection.connection.dbapi_connection.silence_seconds = 0.2
            frozen.enter_context(postgres.frozen())
        assert put(store, "m") in {each.clearing_id for each in published(store)["m"]}


@pytest.mark.parametrize("cancelled", [False, True])
def test_work_that_was_given_up_never_commits(store, cancelled):
    begun, thawed = threading.Event(), threading.Event()

    def slow():
        begun.set()
        thawed.wait()
        put(store, "m")

    async def give_up():
        waiting = asyncio.create_task(ask_store(slow, 120 if cancelled else 0.2))
        await asyncio.to_thread(begun.wait, 1)
        if cancelled:
            waiting.cancel()
        with pytest.raises(asyncio.CancelledError if cancelled else StoreError) as caught:
            await waiting
        thawed.set()
        return caught.type

    assert asyncio.run(give_up()) is not UnknownOutcomeError
    assert published(store) == {}


def test_a_store_that_refused_a_clearing_is_unwritable_until_that_would_fit(store):
    most_pages = [400]

    @sa.event.listens_for(store.database._backend.engine, "checkout")
    def set_quota(connection, *_):
        connection.execute(f"PRAGMA max_page_count = {most_pages[0]}")

    small, ticket = record(), store.tickets.admit("m", "", b"", 0)
    large = small._replace(periods=[small.periods[0]._replace(awards=os.urandom(2 * 2**20))])
    with pytest.raises(StoreError, match="full"):
        commit(store, ticket, large)
    put(store, "small")
    with pytest.raises(StoreError, match="full"):
        store.try_writing()
    assert not store.database.writable
    most_pages[0] = 2_000
    store.try_writing()
    assert store.database.writable and commit(store, ticket, large)


def test_a_full_disk_is_noticed_before_a_clearing_fails(store_url, request, monkeypatch):
    with opened(store_url) as store:
        with ExitStack() as full:
            if store_url.startswith("sqlite"):
                usage = shutil.disk_usage(".")._replace(free=200_000)
                full.enter_context(monkeypatch.context()).setattr(
                    "shutil.disk_usage", lambda _: usage
                )
            else:
                full.enter_context(request.getfixturevalue("postgres").without_room())
            with pytest.raises(StoreError, match=r"disk is full|temporary file"):
                store.try_writing()
            assert put(store, "m") and not store.database.writable
        store.try_writing()
        assert store.database.writable


def test_the_id_of_a_request_whose_server_died_is_free_again(store, monkeypatch):
    monkeypatch.setattr(admission, "_SILENCE_SECONDS", 0.1)
    orphan = store.tickets.admit("m", "r", b"another request", 0)
    submission = Submission(scripted("m", "r"), b"", "ems", 0)
    ticket = asyncio.run(admission.Admission(store, ()).ticket(submission))
    assert ticket.request_id == "r" and ticket.clearing_id != orphan.clearing_id


def test_a_server_follows_a_store_that_has_lost_commits(store, tmp_path):
    registry = PolicyRegistry(store, 0)

    async def followed():
        await registry.refresh()
        slots = (registry.steps(market_id)[0].slot for market_id in ("north", "south"))
        return [slot and slot.horizon.clearing_id for slot in slots]

    async def fail_over(primary, standby):
        put(store, "north")
        primary.backup(standby)
        lost = [put(store, "north"), put(store, "south")]
        assert await followed() == lost
        revision = registry.revision("north")
        standby.backup(primary)
        # As many commits as were lost, so that counting them would show no change.
        fresh = [put(store, "north") for _ in lost]
        assert await followed() == [fresh[-1], None] and registry.revision("north") > revision

    with (
        closing(sqlite3.connect(tmp_path / "store.db")) as primary,
        closing(sqlite3.connect(":memory:")) as standby,
    ):
        asyncio.run(fail_over(primary, standby))


def test_a_server_starts_beside_damaged_policies_and_notices_a_deleted_store(
    server, launch, tmp_path
):
    names = [
        f"{name}-{tmp_path.name}" for name in ("cut", "garbled", "text", "gone", "later", "sound")
    ]
    *broken, later, sound = names
    made = [server.client.clear(timed(scripted(name), -1, HOUR, periods=2)) for name in names]
    server.back_up(tmp_path / "store.db")
    with closing(sqlite3.connect(tmp_path / "store.db")) as copy:
        statements = [
            "UPDATE periods SET policy = substr(policy, 1, 5) WHERE period = 0",
            f"UPDATE periods SET policy = x'{zlib.compress(b'no policy').hex()}' WHERE period = 0",
            "UPDATE periods SET policy = CAST(x'ff' AS TEXT) WHERE period = 0",
            "DELETE FROM periods WHERE period = 0",
            "DELETE FROM periods WHERE period = 1",
        ]
        for statement, clearing in zip(statements, made, strict=False):
            copy.execute(f"{statement} AND clearing_id = ?", [clearing.id])
        copy.commit()
    client = launch().ready().client
    for name in broken:
        with fails_with("DATA_LOSS", "period 0, is damaged"):
            client.get_policy(name)
    assert client.get_policy(later).secure and client.get_policy(sound).secure
    assert client.clear(scripted(broken[0])).id == client.get_policy(broken[0]).clearing_id
    eventually(client.is_healthy)

    (tmp_path / "store.db").unlink()
    eventually(lambda: not client.is_healthy())
    with fails_with("UNAVAILABLE", "has been deleted") as refused:
        client.clear(scripted(sound))
    assert refused.value.retry_after_seconds == 5
    assert client.get_policy(sound).secure and not (tmp_path / "store.db").exists()
