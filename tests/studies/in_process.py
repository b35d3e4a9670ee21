"""The engine in place of a client, which spares a test the start of a server."""

import threading

from flexclear.studies._running import copied
from flexclear.v1.clearing_pb2 import Progress
from flexclear_server import engine


class InProcess:
    """Keeps each request. `before` is called with it first, and may raise."""

    _solving = threading.Lock()

    def __init__(self, before=lambda request: None):
        self.requests, self.clearings, self._before = [], [], before

    def clear(self, request, on_progress):
        self._before(request)
        with self._solving:
            on_progress(Progress())
            clearing = engine.clear(request)
            self.requests.append(copied(request))
            self.clearings.append(clearing)
            return clearing
