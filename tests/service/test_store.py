"""The store on both databases."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from flexclear import InvalidInputError
from flexclear.v1.market_service_pb2 import ListClearingsRequest
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.service.policies.in_force import (
    now_us,
)
from flexclear_server.service.store import (
    Change,
    DamagedError,
    Store,
    StoreError,
    Submission,
    schema,
)
from tests.service.stores import (
    DAY_US,
    clock_ahead,
    commit,
    followed,
    opened,
    published,
    put,
    record,
)


@pytest.fixture
def store(store_url):
    with opened(store_url) as store:
        yield store


def test_rivals_get_one_ticket_and_one_result(store):
    def race(number):
        ticket = store.tickets.admit("m", "r", b"digest", number)
        return ticket.clearing_id, commit(store, ticket, record(str(number), periods=3))

    with ThreadPoolExecutor(8) as threads:
        outcomes = list(threads.map(race, range(8)))
    clearing_id, result = outcomes[0]
    assert outcomes == [(clearing_id, result)] * 8 and store.record(clearing_id) == result
    assert len(published(store)["m"]) == len(store.publications.actions(None, None, 9)) == 1


def test_a_commit_that_fails_half_way_leaves_nothing(store):
    ticket, before = store.tickets.admit("m", "r", b"digest", 0), store.publications.read(0)
    good = record(periods=2)
    broken = good._replace(periods=[good.periods[0], good.periods[1]._replace(awards="text")])
    with pytest.raises(StoreError):
        commit(store, ticket, broken)
    assert store.horizon(ticket.clearing_id) is None and store.publications.read(0) == before
    with pytest.raises(DamagedError, match="missing"):
        store.policy(ticket.clearing_id, 0)
    assert commit(store, ticket, good) == store.record(ticket.clearing_id)


def test_a_ticket_is_revoked_only_while_silent_and_then_stores_nothing(store):
    ticket = store.tickets.admit("m", "r", b"first", 0)
    store.tickets.beat([ticket.clearing_id])
    store.tickets.revoke(ticket)
    later = store.tickets.admit("m", "r", b"second", 0)
    assert (later.clearing_id, later.heartbeats) == (ticket.clearing_id, 1)
    store.tickets.revoke(later)
    assert store.tickets.admit("m", "r", b"second", 0).fingerprint == b"second"
    with pytest.raises(StoreError, match="taken this request id"):
        commit(store, ticket, record())


def test_damage_is_an_error_that_hides_no_other_clearing(store):
    damaged = put(store, "m")
    with store.database.writing() as connection:
        connection.exec_driver_sql("UPDATE periods SET policy = substr(policy, 1, 5)")
        connection.exec_driver_sql("UPDATE clearings SET summary = substr(summary, 1, 5)")
    for read in (lambda: store.policy(damaged, 0), lambda: store.record(damaged)):
        with pytest.raises(DamagedError):
            read()
    sound = put(store, "m", message="sound")
    listed = [each.message for _, each in store.summaries(ListClearingsRequest(), None, 9)]
    assert listed == ["sound", "Its summary is damaged in the store."]
    with pytest.raises(DamagedError):
        store.changes.reinstate(Change("m", damaged, "ems"))
    assert followed(store, "m").clearing_id == sound


def test_retention_is_opt_in_and_keeps_what_is_or_will_be_in_force(store):
    old = [put(store, "m", 30) for _ in range(25)] + [put(store, "", 30)]
    current = put(store, "m", 20)
    old.append(put(store, "m", 20, periods=0))
    ahead, young = put(store, "m", 20, start_us=now_us() + DAY_US), put(store, "", 1)
    assert store.delete_old(None) == 0
    assert store.delete_old(10) == len(old)
    assert not any(map(store.record, old))
    assert all(map(store.record, (current, ahead, young)))


def test_retention_also_takes_a_last_clearing_that_has_ended_or_was_withdrawn(store):
    def begun(market_id, age_days):
        return put(store, market_id, 30, start_us=now_us() - age_days * DAY_US)

    def withdrawn(market_id, age_days):
        clearing_id = put(store, market_id, 30)
        with clock_ahead(-age_days):
            store.changes.withdraw(Change(market_id, clearing_id, "ems"))
        return clearing_id

    old = [begun("ended", 30), begun("ended", 29), withdrawn("withdrawn", 20), begun("paused", 30)]
    kept = [begun("paused", -1), begun("just ended", 5), withdrawn("just withdrawn", 5)]
    kept += [put(store, "timeless", 30), put(store, "late", 5, start_us=now_us() - 30 * DAY_US)]
    revision = store.publications.revision()
    assert store.delete_old(10) == len(old) and store.publications.revision() > revision
    assert {each.clearing_id for held in published(store).values() for each in held} == set(kept)
    recorded = [each.clearing_id for _, each in store.publications.actions(None, None, 99)]
    assert sorted(recorded) == sorted([*kept, old[2], kept[2]])
    with store.database.reading() as connection:
        marks = connection.execute(schema.pruned.select()).all()
    ages_days = {market_id: round((now_us() - until_us) / DAY_US) for market_id, until_us in marks}
    assert ages_days == {"ended": 28, "withdrawn": 20, "paused": 29}


def test_a_server_whose_clock_is_ahead_deletes_no_running_policy(store):
    running = put(store, "m", start_us=now_us() - DAY_US // 2)
    pending = put(store, "m", start_us=now_us() + DAY_US // 2)
    with clock_ahead(365):
        assert followed(store, "m").clearing_id == pending
        put(store, "m", start_us=now_us())
        assert store.delete_old(1) == 0
    assert followed(store, "m").clearing_id == running


def test_a_clearing_that_is_stored_after_its_end_replaces_no_live_policy(store):
    live = put(store, "m")
    ticket = store.tickets.admit("m", "", b"", now_us() - DAY_US)
    submission = Submission(ClearRequest(), b"", "ems", now_us() - DAY_US)
    store.commit(ticket, submission, record(start_us=now_us() - DAY_US - 1))
    assert followed(store, "m").clearing_id == live


def test_an_abandoned_request_loses_its_place_after_a_week(store):
    recent, stale = (
        store.tickets.admit("m", str(age), b"", now_us() - age * DAY_US) for age in (6, 8)
    )
    assert store.delete_old(1) == 1
    assert store.tickets.admit("m", "6", b"", 0) == recent
    assert store.tickets.admit("m", "8", b"", 0) != stale


def test_a_new_sqlite_store_is_private(tmp_path):
    Store(f"sqlite:///{tmp_path}/new.db").database.close()
    assert (tmp_path / "new.db").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(
    ("spoil", "problem"),
    [
        (lambda path: path.unlink(), "has been deleted"),
        (lambda path: path.chmod(0o400), "is read-only"),
        (lambda path: (path.rename(path.with_suffix(".old")), path.touch()), "has been replaced"),
    ],
)
def test_a_sqlite_file_that_is_open_is_not_written_once_it_is_spoilt(tmp_path, spoil, problem):
    with opened(f"sqlite:///{tmp_path}/store.db") as store:
        store.try_writing()
        spoil(tmp_path / "store.db")
        with pytest.raises(StoreError, match=problem):
            store.try_writing()
        assert not store.database.writable


@pytest.mark.parametrize("encoding", ["SQL_ASCII", "LATIN1"])
def test_a_database_in_any_encoding_works_or_names_the_field_that_it_cannot_hold(
    postgres, encoding
):
    with opened(
        postgres.new_store(f"ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0")
    ) as store:
        assert put(store, "Zürich") == followed(store, "Zürich").clearing_id
        if encoding == "SQL_ASCII":
            assert put(store, "北") == followed(store, "北").clearing_id
            return
        for request_id in ("", "r"):
            with pytest.raises(InvalidInputError, match=r"market_id: .*encoding"):
                store.tickets.admit("北", request_id, b"", 0)
        assert store.database.writable
