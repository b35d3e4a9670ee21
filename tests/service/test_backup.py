"""The manual's backup commands, run beside a server that keeps clearing."""

import os
import re
import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa

from flexclear.v1.market_service_pb2 import ListClearingsRequest
from tests.service.harness import PATIENCE_SECONDS, ROOT, eventually
from tests.service.stores import followed, opened, put

MANUAL = (ROOT / "docs/operations.md").read_text()
COMMANDS = re.search(r"## Backing up.*?```sh\n(.*?)```", MANUAL, re.DOTALL)[1].splitlines()


def back_up_under_load(url, program, folder, **variables):
    """Returns the ids of the clearings that had been stored when the backup began."""
    stored, done = [], threading.Event()
    script = "\n".join(line for line in COMMANDS if line.startswith(("umask", program)))

    def clear(store):
        while not done.is_set():
            stored.append(put(store, "m", periods=3))

    with opened(url) as store, ThreadPoolExecutor(1) as thread:
        with store.database.writing() as connection:
            # A copy that starts again after each write never gets through a store of this size.
            filler = "zeroblob(30000000)" if program == "sqlite3" else "0"
            connection.exec_driver_sql(f"CREATE TABLE bulk AS SELECT {filler}")
        clearing = thread.submit(clear, store)
        try:
            eventually(lambda: len(stored) > 5 or clearing.done())
            before = list(stored)
            subprocess.run(
                ["sh", "-ec", script],
                cwd=folder,
                env=os.environ | variables,
                timeout=PATIENCE_SECONDS,
                check=True,
            )
        finally:
            done.set()
        clearing.result()
    return before


def assert_restored(url, stored):
    with opened(url) as store:
        actions = store.publications.actions(None, None, 10**6)
        ids = [action.clearing_id for _, action in reversed(actions)]
        assert ids[: len(stored)] == stored
        assert len(store.summaries(ListClearingsRequest(), None, 10**4)) == len(ids)
        assert all(len(store.record(each).periods) == 3 for each in ids)
        assert followed(store, "m").clearing_id == ids[-1]
        assert put(store, "m") == followed(store, "m").clearing_id


@pytest.mark.skipif(not shutil.which("sqlite3"), reason="on Debian, run .ci/postgres")
def test_a_backup_of_sqlite_ends_and_restores_whole(tmp_path):
    stored = back_up_under_load(f"sqlite:///{tmp_path}/flexclear.db", "sqlite3", tmp_path)
    assert (tmp_path / "backup.db").stat().st_mode & 0o077 == 0
    assert_restored(f"sqlite:///{tmp_path}/backup.db", stored)


def test_a_backup_of_postgresql_restores_whole(postgres, tmp_path):
    url, restored = postgres.new_store(name="flexclear"), postgres.new_store()
    stored = back_up_under_load(url, "pg_dump", tmp_path, **postgres.client_variables)
    subprocess.run(
        ["pg_restore", "--dbname", sa.make_url(restored).database, tmp_path / "backup.dump"],
        env=os.environ | postgres.client_variables,
        check=True,
    )
    assert_restored(restored, stored)
