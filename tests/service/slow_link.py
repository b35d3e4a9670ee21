"""A relay on loopback that carries a connection at a given speed."""

import socket
import threading
import time
from contextlib import suppress

_PREFACE_BYTES, _HEAD_BYTES, _PING = 24, 9, 6


class SlowLink:
    """Change `bytes_per_second` at any time; at 0 nothing passes."""

    def __init__(self, server_address, bytes_per_second, queue_bytes=8192):
        self.bytes_per_second = bytes_per_second
        self._server_port, self._queue_bytes = int(server_address.split(":")[1]), queue_bytes
        #: All that has passed, towards the server and from it.
        self.up, self.down = bytearray(), bytearray()
        self._sockets = []
        listener = self._socket()
        listener.bind(("127.0.0.1", 0))
        listener.listen()
        self.address = f"127.0.0.1:{listener.getsockname()[1]}"
        threading.Thread(target=self._accept, args=(listener,), daemon=True).start()

    def close(self):
        for each in self._sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()
        self.bytes_per_second = 1e9

    def pings(self):
        """How many frames of HTTP/2 were pings or their answers, on a single plain connection."""
        count = 0
        for frames, at in ((self.up, _PREFACE_BYTES), (self.down, 0)):
            while at + _HEAD_BYTES <= len(frames):
                count += frames[at + 3] == _PING
                at += _HEAD_BYTES + int.from_bytes(frames[at : at + 3])
        return count

    def _socket(self):
        self._sockets.append(made := socket.socket())
        if self._queue_bytes:
            made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, self._queue_bytes)
            made.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1460)
        return made

    def _accept(self, listener):
        with suppress(OSError):
            while True:
                client, server = listener.accept()[0], self._socket()
                self._sockets.append(client)
                server.connect(("127.0.0.1", self._server_port))
                for way in ((client, server, self.up), (server, client, self.down)):
                    threading.Thread(target=self._carry, args=way, daemon=True).start()

    def _carry(self, source, sink, passed):
        with suppress(OSError):
            while data := source.recv(8192):
                while not (speed := self.bytes_per_second):
                    time.sleep(0.01)
                time.sleep(len(data) / speed)
                passed += data
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)
