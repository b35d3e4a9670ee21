"""A server in the tests' own process, which sends what a test gives it and is otherwise silent."""

import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc


class StandIn(grpc.GenericRpcHandler):
    def __init__(self):
        self.responses = queue.SimpleQueue()
        #: What each call is sent first.
        self.greeting = []
        self.calls = 0
        self._server = grpc.server(ThreadPoolExecutor(16), [self])
        self.address = f"127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"
        self._server.start()

    def close(self):
        self._server.stop(0)

    def service(self, _):
        return grpc.stream_stream_rpc_method_handler(
            self._serve, response_serializer=lambda response: response.SerializeToString()
        )

    def _serve(self, _, context):
        self.calls += 1
        ended = threading.Event()
        context.add_callback(ended.set)
        yield from self.greeting
        while not ended.wait(0.01):
            while not self.responses.empty():
                yield self.responses.get()
