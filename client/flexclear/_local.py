"""A private server for one program: no set-up, and nothing left behind."""

import json
import secrets
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from flexclear._extras import require_server
from flexclear.faults import Fault, InvalidInputError

if TYPE_CHECKING:
    from flexclear._client import Client

_STOP_SECONDS = 10


@contextmanager
def local(
    *, workers: int = 1, cluster: str | None = None, threads: int | None = None
) -> Iterator["Client"]:
    """A client of a server of its own, on a free loopback port and with a throw-away store.

    The server solves on `workers` processes, or on the Dask scheduler at `cluster`. Each
    process uses up to `threads` threads, by default its share of the cores. The server answers only
    this client, and ends with the `with` block or with this program, however that ends.
    """
    require_server("flexclear.local")
    token = secrets.token_urlsafe()
    command = [sys.executable, "-P", "-m", "flexclear_server.service.embedded"]
    # Its own session, so that Ctrl-C reaches this program alone, which then stops it in order.
    server = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, start_new_session=True
    )
    assert server.stdin and server.stdout
    try:
        settings = {"workers": workers, "cluster": cluster, "threads": threads, "token": token}
        print(json.dumps(settings), file=server.stdin, flush=True)
        # Imported while the server starts, since both take a moment.
        from flexclear._client import Client
        from flexclear._credentials import Credentials

        with Client(_address(server.stdout.readline()), Credentials(token=token)) as client:
            yield client
    finally:
        with suppress(OSError):
            print(file=server.stdin, flush=True)
            server.stdin.close()
        server.stdout.close()
        try:
            server.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            server.kill()
            server.wait()


def _address(line: str) -> str:
    if not line:
        raise RuntimeError("the local server could not start; its error is on standard error")
    started = json.loads(line)
    if "faults" in started:
        raise InvalidInputError(Fault(*fault) for fault in started["faults"])
    return str(started["address"])
