"""The store on both databases, and the rule of succession."""

import gzip
import itertools
import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from flexclear import Policy
from flexclear.v1 import policy_pb2
from flexclear.v1.clearing_pb2 import STATUS_INFEASIBLE, STATUS_OPTIMAL, Clearing
from flexclear.v1.market_service_pb2 import ListClearingsRequest
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.service.jobs import PeriodRecord, Record
from flexclear_server.service.store import Store, StoreError, schema
from flexclear_server.service.succession import Horizon, in_force, now_us, surviving, timetable

DAY_US = 86_400 * 10**6


@pytest.fixture
def store(store_url):
    store = Store(store_url)
    with closing(store.database):
        yield store


def record(message="", start_us=None, periods=1):
    policy = policy_pb2.Policy()
    if start_us:
        policy.start_time.FromMicroseconds(start_us)
        policy.end_time.FromMicroseconds(start_us + DAY_US)
    summary = Clearing(status=STATUS_OPTIMAL if periods else STATUS_INFEASIBLE, message=message)
    return Record(
        summary.SerializeToString(), [PeriodRecord(b"awards", policy.SerializeToString())] * periods
    )


def put(store, market_id, age_days=0, **options):
    ticket = store.admit("", market_id, b"digest", now_us() - age_days * DAY_US)
    store.commit(ticket, b"request", record(**options))
    return ticket.clearing_id


def test_the_migrations_make_the_schema(store):
    with store.database.reading() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []


def test_rivals_get_one_ticket_and_one_result(store):
    def race(number):
        ticket = store.admit("r", "m", b"digest", number)
        return ticket, store.commit(ticket, b"request", record(str(number), periods=3))

    with ThreadPoolExecutor(8) as threads:
        outcomes = list(threads.map(race, range(8)))
    ticket, result = outcomes[0]
    assert outcomes == [(ticket, result)] * 8 and store.record(ticket.clearing_id) == result
    assert len(store.published()["m"]) == 1


def test_a_commit_that_fails_half_way_leaves_nothing(store):
    ticket, revision = store.admit("r", "m", b"digest", 0), store.revision()
    good = record(periods=2)
    broken = good._replace(periods=[good.periods[0], good.periods[1]._replace(awards="text")])
    with pytest.raises(StoreError):
        store.commit(ticket, b"request", broken)
    assert store.horizon(ticket.clearing_id) is store.policy(ticket.clearing_id, 0) is None
    assert (store.published(), store.revision()) == ({}, revision)
    assert store.commit(ticket, b"request", good) == store.record(ticket.clearing_id)


def test_a_damaged_policy_is_an_error(store):
    clearing_id = put(store, "m")
    with store.database.writing() as connection:
        connection.exec_driver_sql("UPDATE periods SET policy = substr(policy, 1, 5)")
    with pytest.raises(StoreError, match="cannot be read"):
        store.policy(clearing_id, 0)


def test_retention_is_opt_in_and_keeps_what_is_or_will_be_in_force(store):
    old = [put(store, "m", 30) for _ in range(45)] + [put(store, "", 30)]
    current = put(store, "m", 20)
    old.append(put(store, "m", 20, periods=0))
    ahead, young = put(store, "m", 20, start_us=now_us() + DAY_US), put(store, "", 1)
    assert store.delete_old(None) == 0
    assert store.delete_old(10) == len(old)
    assert not any(map(store.record, old)) and not any(store.policy(each, 0) for each in old)
    assert all(map(store.record, (current, ahead, young)))


def test_an_abandoned_request_frees_its_id_after_a_week(store):
    recent, stale = (store.admit(str(age), "m", b"", now_us() - age * DAY_US) for age in (6, 8))
    assert store.delete_old(1) == 1
    assert store.admit("6", "m", b"", 0) == recent and store.admit("8", "m", b"", 0) != stale


def test_a_new_sqlite_store_is_private(tmp_path):
    Store(f"sqlite:///{tmp_path}/new.db").database.close()
    assert (tmp_path / "new.db").stat().st_mode & 0o077 == 0


def test_a_store_of_the_first_format_still_opens(tmp_path):
    """`format-1.db.gz` was written by 0.1.0 and must never be written again."""
    packed = Path(__file__).with_name("format-1.db.gz").read_bytes()
    (tmp_path / "old.db").write_bytes(gzip.decompress(packed))
    store = Store(f"sqlite:///{tmp_path}/old.db")
    with closing(store.database):
        rows = store.summaries(ListClearingsRequest(), None, 10)
        study, infeasible, live = (Clearing.FromString(summary) for _, summary in rows)
        assert (study.market_id, infeasible.status) == ("", STATUS_INFEASIBLE)
        assert (live.request_id, round(live.objective, 2)) == ("first", 2804.63)
        assert in_force(store.published()["north"], now_us()).horizon.clearing_id == live.id
        assert store.admit("first", "north", b"", 0).clearing_id == live.id
        assert len(ClearRequest.FromString(store.request(live.id)).case.buses) == 6
        policy = Policy(policy_pb2.Policy.FromString(store.policy(live.id, 0)))
        assert policy.redispatch([20, 3]).generator_mw.sum() == pytest.approx(250 - 23)
        assert put(store, "north") in {each.clearing_id for each in store.published()["north"]}


def horizon(sequence, received, start=None, end=None, periods=1):
    return Horizon(str(sequence), "m", sequence, received, periods, start, end)


@pytest.mark.parametrize(
    ("horizons", "expected"),
    [
        pytest.param([(1, 0), (2, 1)], "222222", id="the newer replaces the older"),
        pytest.param([(1, 0), (2, 1, 20, 30)], "112222", id="made ahead, and kept when expired"),
        pytest.param([(1, 0, 10, 20), (2, 1, 30, 40)], "-11222", id="nothing before the first"),
        pytest.param([(1, 0, 20, 30), (2, 1, 0, 20)], "221111", id="a correction spares the next"),
        pytest.param([(1, 0, 20, 60), (2, 1, 0, 30)], "222222", id="unless it covers its start"),
        pytest.param([(1, 0, 20, 30), (2, 1)], "222222", id="or has no end"),
        pytest.param([(1, 0, 30, 40), (2, 1, 0, 50), (3, 2, 10, 20)], "233333", id="no comeback"),
        pytest.param([(1, 0, 30, 50), (2, 1, 20, 40), (3, 2, 0, 30)], "333111", id="void ahead"),
        pytest.param([(1, 0, 2, 20), (2, 3, 0, 2)], "111111", id="a late one for the past"),
        pytest.param([(1, 0), (2, 3, 0, 2)], "111111", id="nor does it replace the timeless"),
        pytest.param([(1, 3, 0, 1), (2, 4, 1, 2)], "222222", id="the past in order"),
    ],
)
def test_succession(horizons, expected):
    slots = [in_force([horizon(*each) for each in horizons], at) for at in range(5, 65, 10)]
    assert "".join(slot.horizon.clearing_id if slot else "-" for slot in slots) == expected


def test_the_timetable_and_pruning_agree_with_the_rule_at_every_moment():
    for seed in range(300):
        check_timetable(seed)


def check_timetable(seed):
    draw = random.Random(seed).randrange
    horizons = []
    for sequence in range(6):
        start = draw(-30, 100)
        span = (start, start + draw(7, 40), draw(1, 7)) if draw(6) else ()
        horizons.append(horizon(sequence, sequence, *span))
    now = draw(6, 60)
    changes = list(timetable(surviving(horizons, now), now))
    for (since, slot), (until, _) in itertools.pairwise([*changes, (200, None)]):
        assert since < until and {in_force(horizons, at) for at in range(since, until)} == {slot}
