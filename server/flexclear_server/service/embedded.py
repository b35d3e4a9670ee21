"""The server behind `flexclear.local`.

It reads one line of settings, answers with one line that has its address or its faults, and stops
at the next line or at the end of its input, so also when its parent is killed.
"""

import asyncio
import json
import math
import os
import sys
import tempfile
import threading
from contextlib import suppress

from flexclear.faults import InvalidInputError
from flexclear_server import startup
from flexclear_server.service import logs
from flexclear_server.service.server import serve
from flexclear_server.service.settings import Settings


async def main() -> None:
    asked = json.loads(sys.stdin.readline())
    loop, stop = asyncio.get_running_loop(), asyncio.Event()

    def await_parent() -> None:
        os.read(0, 1)
        with suppress(RuntimeError):  # The loop has ended already.
            loop.call_soon_threadsafe(stop.set)

    threading.Thread(target=await_parent, daemon=True).start()
    with logs.configured("error"), tempfile.TemporaryDirectory(prefix="flexclear-") as folder:
        try:
            settings = Settings(
                listen="127.0.0.1:0",
                store=f"sqlite:///{folder}/local.db",
                workers=asked["workers"],
                cluster=asked["cluster"],
                threads=asked["threads"],
                private_token=asked["token"],
                # Its only client is its owner, so there is nobody to protect from them.
                queue_size=sys.maxsize,
                solve_limit_seconds=math.inf,
                drain_seconds=0,
            )
            await serve(settings, stop, lambda address: _answer(address=str(address)))
        except InvalidInputError as error:
            _answer(faults=[(fault.field, fault.description) for fault in error.faults])


def _answer(**fields: object) -> None:
    with suppress(BrokenPipeError):
        os.write(1, json.dumps(fields).encode() + b"\n")


if __name__ == "__main__":
    startup.economise()
    asyncio.run(main())
