"""A PostgreSQL server of the tests' own, on loopback and in a temporary folder."""

import os
import shutil
import subprocess
import tempfile
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from tests.service.harness import free_port

PASSWORD = "never-in-a-log"


def _in_memory():
    """A folder in memory, if there is room: a disk may take seconds to delete a database."""
    folder = Path("/dev/shm")
    usable = os.access(folder, os.W_OK) and shutil.disk_usage(folder).free > 2**30
    return folder if usable else None


class Postgres:
    def __init__(self):
        pytest.importorskip("psycopg", reason="the extra `postgres` is not installed")
        found = shutil.which("initdb") or max(
            Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
        )
        if not found:
            pytest.skip("PostgreSQL's server is not installed; on Debian, run .ci/postgres")
        self._programs = Path(found).resolve().parent
        self._folder = Path(tempfile.mkdtemp(prefix="flexclear-postgres-", dir=_in_memory()))
        self._user = "postgres" if os.geteuid() == 0 else None  # It refuses to run as root.
        if self._user:
            shutil.chown(self._folder, self._user)
        self.port = free_port()
        (self._folder / "password").write_text(PASSWORD)
        self._run("initdb", "-N", "-U", "flexclear", "-A", "scram-sha-256", "--pwfile", "password")
        self.start()

    def start(self):
        # The tests crash the database but not the machine, so its files need not reach the disk.
        options = f"-p {self.port} -h 127.0.0.1 -k {self._folder} -c fsync=off"
        self._run("pg_ctl", "start", "-l", "log", "-o", options)

    def crash(self):
        self._run("pg_ctl", "stop", "-m", "immediate")

    @contextmanager
    def frozen(self):
        """The database hangs, while its connections stay open."""
        main = psutil.Process(int((self._folder / "data/postmaster.pid").read_text().split()[0]))
        main.suspend()
        processes = [main, *main.children()]
        try:
            for process in processes:
                with suppress(psutil.NoSuchProcess):
                    process.suspend()
            yield
        finally:
            for process in processes:
                with suppress(psutil.NoSuchProcess):
                    process.resume()

    def close(self):
        self.crash()
        shutil.rmtree(self._folder)

    def execute(self, statement):
        import psycopg

        with psycopg.connect(self._url("postgresql", "postgres"), autocommit=True) as connection:
            connection.execute(statement)

    def new_store(self, options=""):
        name = f"store_{uuid.uuid4().hex}"
        self.execute(f"CREATE DATABASE {name} {options}")
        return self._url("postgresql+psycopg", name)

    def _url(self, scheme, name):
        return f"{scheme}://flexclear:{PASSWORD}@127.0.0.1:{self.port}/{name}"

    def _run(self, program, *arguments):
        subprocess.run(
            [self._programs / program, "-D", "data", *arguments],
            cwd=self._folder,
            user=self._user,
            stdout=subprocess.DEVNULL,
            check=True,
        )
