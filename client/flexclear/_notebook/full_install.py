"""What a notebook needs beyond the client package: a solver, the plots and the report."""

import atexit
import functools
import importlib
import os
from contextlib import ExitStack
from types import ModuleType

from flexclear._client import Client
from flexclear._errors import ServiceError
from flexclear._extras import require_server
from flexclear._local import local
from flexclear.v1.clearing_pb2 import Clearing
from flexclear.v1.request_pb2 import ClearRequest

# Starting a server takes longer than most clearings, so one serves the whole program.
_running = ExitStack()
atexit.register(_running.close)


def report() -> ModuleType:
    require_server("A plot or report")
    return importlib.import_module("flexclear_cli.report.notebook")


def clear_by_default(request: ClearRequest) -> Clearing:
    """On the server that FLEXCLEAR_SERVER names, as the commands do, or else on a private one."""
    if os.environ.get("FLEXCLEAR_SERVER"):
        with Client() as client:
            return client.clear(request)
    try:
        return _private_client().clear(request)
    except ServiceError:
        # The server may have been killed, so the next call starts another.
        _private_client.cache_clear()
        _running.close()
        raise


@functools.cache
def _private_client() -> Client:
    require_server("Clearing without the Client of a server")
    return _running.enter_context(local())
