"""Real server processes on loopback, and requests for the scripted engine."""

import json
import os
import socket
import sqlite3
import subprocess
import sys
import threading
import time
import urllib.request
from concurrent.futures import Future
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import grpc
import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

import flexclear
from flexclear.v1.request_pb2 import ClearRequest

ROOT = Path(__file__).resolve().parents[2]
PATIENCE_SECONDS = 120
FLEXCLEAR = [sys.executable, "-c", "from flexclear_cli import main; main()"]
_SCRIPTED_FLEXCLEAR = [
    sys.executable,
    "-c",
    "import functools; from flexclear_cli import main, serve;"
    "serve.Settings = functools.partial(serve.Settings, engine='tests.service.scripted_engine');"
    "main()",
]


def environment(**variables):
    inherited = {name: value for name, value in os.environ.items() if "FLEXCLEAR_" not in name}
    path = os.pathsep.join(filter(None, [str(ROOT), inherited.get("PYTHONPATH")]))
    return inherited | {"PYTHONPATH": path} | variables


def eventually(condition, what=""):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (value := condition()):
        assert time.monotonic() < deadline, f"never happened: {what or condition}"
        time.sleep(0.02)
    return value


def reload(reloaded):
    """Polls a server's files as often as it takes. Returns whether what is in use changed."""
    return reloaded.take(reloaded.read()) | reloaded.take(reloaded.read())


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    return True


@contextmanager
def fails_with(code, match=""):
    with pytest.raises(flexclear.ServiceError, match=match or None) as caught:
        yield caught
    assert caught.value.code is grpc.StatusCode[code], caught.value


class Server:
    """`flexclear serve`, with the scripted engine unless `real`."""

    def __init__(self, folder, *flags, store=None, real=False, credentials=None, **variables):
        self.store = store or f"sqlite:///{folder}/store.db"
        self.address = "127.0.0.1:0"
        self.flags = [*(FLEXCLEAR if real else _SCRIPTED_FLEXCLEAR), "serve", "--workers", "1"]
        self.flags += ["--store", self.store, "--metrics-listen", "127.0.0.1:0", *map(str, flags)]
        self._environment = environment(**variables)
        self._credentials = credentials or flexclear.Credentials()
        self.client = None

    def launch(self):
        self.process = subprocess.Popen(
            [*self.flags, "--listen", self.address], env=self._environment, stderr=subprocess.PIPE
        )
        self.lines = []
        # Through a pipe, so that a limit on the server's files does not reach its log.
        threading.Thread(target=self._read_log, args=(self.process.stderr,), daemon=True).start()
        return self

    def ready(self):
        def listening():
            assert self.process.poll() is None, "".join(self.lines)
            return self.events("listening")

        event = eventually(listening)[0]
        self.address, self._metrics_address = event["address"], event["metrics_address"]
        if self.client:
            self.client.close()
        self.client = flexclear.Client(self.address, self._credentials)
        return self

    def start(self):
        return self.launch().ready()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def close(self):
        if self.client:
            self.client.close()
        self.kill()
        print("".join(self.lines[-40:]))

    def back_up(self, path):
        with (
            closing(sqlite3.connect(self.store.removeprefix("sqlite:///"))) as original,
            closing(sqlite3.connect(path)) as copy,
        ):
            original.backup(copy)

    def events(self, name):
        entries = (json.loads(line) for line in list(self.lines) if line.startswith("{"))
        return [entry for entry in entries if entry["event"] == name]

    def workers(self):
        return psutil.Process(self.process.pid).children()

    def samples(self):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{self._metrics_address}/metrics") as page:
            families = text_string_to_metric_families(page.read().decode())
        return [sample for family in families for sample in family.samples]

    def metric(self, name, **labels):
        return next((s.value for s in self.samples() if (s.name, s.labels) == (name, labels)), None)

    def _read_log(self, pipe):
        with pipe:
            for line in pipe:
                self.lines.append(line.decode())


def scripted(market_id="", request_id="", *, mw=100, units=2, vers=("a", "b"), **script):
    """Each unit is scheduled at `mw` plus the period, and each VER at 10 MW in 5 to 20."""
    request = ClearRequest(market_id=market_id, request_id=request_id)
    request.case.name = json.dumps(script, default=str)
    request.case.buses.add(id="bus")
    for unit in range(units):
        request.case.generators.add(id=f"G{unit}", bus="bus", max_mw=mw)
    for ver in vers:
        request.case.vers.add(id=ver, bus="bus", forecast_mw=[10], lower_mw=[5], upper_mw=[20])
    return request


def timed(request, start_seconds, period_seconds, periods=1):
    """`request`, starting that long from now."""
    request.case.start_time.FromMilliseconds(round(1000 * (time.time() + start_seconds)))
    request.case.interval_minutes, request.case.periods = period_seconds / 60, periods
    return request


class Pending:
    """A clearing that is running in the background."""

    def __init__(self, client, request, **options):
        self.stages = []
        self._future = Future()

        def clear():
            try:
                on_progress = lambda progress: self.stages.append(progress.stage)  # noqa: E731
                self._future.set_result(client.clear(request, on_progress=on_progress, **options))
            except BaseException as error:
                self._future.set_exception(error)

        threading.Thread(target=clear, daemon=True).start()

    def reaches(self, stage, times=1):
        def reached():
            found = [each for each in self.stages if each.startswith(stage)]
            assert len(found) >= times or not self.done(), self.result()
            return found[times - 1 :]

        return eventually(reached, stage)[0]

    def worker(self, times=1):
        """The process that solves it, once one does."""
        return psutil.Process(int(self.reaches("solving in", times).split()[-1]))

    def done(self):
        return self._future.done()

    def result(self):
        return self._future.result(PATIENCE_SECONDS)


def told(clearing):
    """What the scripted engine says of its run."""
    return json.JSONDecoder().raw_decode(clearing.message)[0]
