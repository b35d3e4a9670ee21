"""`dask scheduler` and `dask worker` as processes on loopback."""

import socket
import sys
import tempfile
from contextlib import suppress
from subprocess import DEVNULL

import psutil

from tests.service.harness import environment, eventually, free_port, is_gone


class DaskCluster:
    def __init__(self, scheme="tcp", **variables):
        self._scheme, self._port = scheme, free_port()
        self.address = f"{scheme}://127.0.0.1:{self._port}"
        self._folder = tempfile.TemporaryDirectory(prefix="flexclear-dask-")
        self._environment = environment(DASK_TEMPORARY_DIRECTORY=self._folder.name, **variables)
        self._processes = []
        self._workers = []
        self.start_scheduler()

    def start_scheduler(self):
        for worker in self._workers:  # Those of an earlier scheduler do not come back.
            with suppress(psutil.NoSuchProcess):
                worker.kill()
        self._workers = []
        flags = ["--port", str(self._port), "--dashboard-address", "127.0.0.1:0"]
        self.scheduler = self._start("scheduler", *flags)

    def ready(self):
        def listening():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self._port)) == 0

        eventually(listening)
        return self

    def add_worker(self):
        flags = ["--nthreads", "1", "--no-nanny", "--dashboard-address", "127.0.0.1:0"]
        self._workers.append(self._start("worker", self.address, *flags))

    def keep_workers(self, count):
        """Starts workers until that many are alive."""
        self._workers = [worker for worker in self._workers if not is_gone(worker)]
        while len(self._workers) < count:
            self.add_worker()

    def close(self):
        for process in self._processes:
            with suppress(psutil.NoSuchProcess):
                process.kill()
            process.wait()
        self._folder.cleanup()

    def _start(self, *arguments):
        command = [sys.executable, "-m", "dask", *arguments, "--no-dashboard"]
        command += ["--host", "127.0.0.1", "--protocol", self._scheme]
        self._processes.append(
            psutil.Popen(command, env=self._environment, stdout=DEVNULL, stderr=DEVNULL)
        )
        return self._processes[-1]
