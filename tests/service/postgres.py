"""A PostgreSQL server of the tests' own, on loopback and in a temporary folder."""

import os
import shutil
import socket
import subprocess
import tempfile
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
import sqlalchemy as sa

from tests.service.harness import eventually, free_port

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

    @property
    def client_variables(self):
        """The environment in which PostgreSQL's own programs reach this server."""
        path = os.pathsep.join([str(self._programs), os.environ["PATH"]])
        address = {"PGHOST": "127.0.0.1", "PGPORT": str(self.port)}
        return {"PATH": path, "PGUSER": "flexclear", "PGPASSWORD": PASSWORD, **address}

    @contextmanager
    def without_room(self):
        """As on a full disk, old pages can be written but no new file."""
        folder = self._folder / "data/base/pgsql_tmp"
        folder.mkdir(exist_ok=True)
        folder.chmod(0o500)
        try:
            yield
        finally:
            folder.rmdir()

    @contextmanager
    def pooled(self, url, pool_mode):
        """`url` through a PgBouncer in this mode, or as it is for None."""
        if pool_mode is None:
            yield url
            return
        program = shutil.which("pgbouncer", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
        if not program:
            pytest.skip("PgBouncer is not installed; on Debian, run .ci/postgres")
        port = free_port()
        (self._folder / "users").write_text(f'"flexclear" "{PASSWORD}"\n')
        (self._folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={self.port}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            "auth_type = scram-sha-256\nauth_file = users\n"
            f"pool_mode = {pool_mode}\nserver_round_robin = 1\n"
        )

        def listens():
            assert pooler.poll() is None
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        command = [program, "--quiet", "pgbouncer.ini"]
        with subprocess.Popen(command, cwd=self._folder, user=self._user) as pooler:
            try:
                eventually(listens)
                yield sa.make_url(url).set(port=port).render_as_string(hide_password=False)
            finally:
                pooler.kill()

    def new_store(self, options="", name=None):
        name = name or f"store_{uuid.uuid4().hex}"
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
