"""What a re-dispatch costs: locally, over a stream, beside a solve, and on 100 streams.

Run `python -m benchmarks.field [FILE]`. Each figure is taken in turns with its baseline.
"""

import asyncio
import multiprocessing
import queue
import time
import timeit
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from typing import Any

import grpc
import numpy as np
import psutil

from benchmarks._service import OWN_CONNECTION, market, print_table, serving
from flexclear import Policy
from flexclear.v1.market_service_pb2_grpc import MarketServiceStub
from flexclear.v1.options_pb2 import Options
from flexclear.v1.redispatch_service_pb2 import RedispatchRequest, RedispatchResponse
from flexclear.v1.redispatch_service_pb2_grpc import (
    RedispatchServiceServicer,
    RedispatchServiceStub,
    add_RedispatchServiceServicer_to_server,
)
from flexclear.v1.request_pb2 import ClearRequest

QUERIES = 3_000
TURNS = 3
STREAMS = 100
CYCLE_SECONDS = 0.2


def serve_echo(answer: bytes, pipe: Connection) -> None:
    """A bare `grpc.aio` server that gives every query the same, ready-made answer."""
    response = RedispatchResponse.FromString(answer)

    class Echo(RedispatchServiceServicer):
        async def Redispatch(self, _: object, context: Any) -> None:
            while await context.read() is not grpc.aio.EOF:
                await context.write(response)

    async def run() -> None:
        server = grpc.aio.server()
        add_RedispatchServiceServicer_to_server(Echo(), server)
        port = server.add_insecure_port("127.0.0.1:0")
        await server.start()
        pipe.send(f"127.0.0.1:{port}")
        await server.wait_for_termination()

    asyncio.run(run())


@contextmanager
def echoing(answer: RedispatchResponse) -> Iterator[tuple[str, int | None]]:
    """The echo's address and process id."""
    spawn = multiprocessing.get_context("spawn")
    ours, theirs = spawn.Pipe()
    process = spawn.Process(target=serve_echo, args=(answer.SerializeToString(), theirs))
    process.start()
    try:
        yield ours.recv(), process.pid
    finally:
        process.kill()


@contextmanager
def asking(address: str, first: RedispatchRequest) -> Iterator[Callable[[], RedispatchResponse]]:
    """A function that makes one round trip on an open stream, with the generated stub."""
    queries: queue.SimpleQueue[RedispatchRequest | None] = queue.SimpleQueue()
    later = without_ids(first)
    with grpc.insecure_channel(address) as channel:
        answers = RedispatchServiceStub(channel).Redispatch(iter(queries.get, None))

        def ask(query: RedispatchRequest = later) -> RedispatchResponse:
            queries.put(query)
            return next(answers)

        ask(first)
        yield ask
        queries.put(None)


def without_ids(query: RedispatchRequest) -> RedispatchRequest:
    return RedispatchRequest(market_id=query.market_id, available_mw=query.available_mw)


@contextmanager
def solving(address: str, request: ClearRequest) -> Iterator[None]:
    """Keeps the server's worker at a long solve."""
    slow = ClearRequest(case=request.case, bids=request.bids)
    slow.options.method, slow.options.objective = Options.METHOD_FULL, Options.OBJECTIVE_LP
    with grpc.insecure_channel(address) as channel:
        call = MarketServiceStub(channel).Clear(slow)
        next(call), next(call)  # Accepted, then the worker's first word.
        yield
        if call.done():
            raise SystemExit("The solve ended before the queries did; use a larger case.")
        call.cancel()


def round_trips_us(*asks: Callable[[], object]) -> np.ndarray:
    """A row of times for each of `asks`, which take turns."""
    return (
        1e6 * np.array([[timeit.timeit(ask, number=1) for ask in asks] for _ in range(QUERIES)]).T
    )


def cpu_us(pid: int | None, ask: Callable[[], object]) -> float:
    """The processor time that a server spends on one query, which other programs hardly change."""
    process = psutil.Process(pid)
    before_seconds = sum(process.cpu_times()[:2])
    for _ in range(QUERIES):
        ask()
    return 1e6 * (sum(process.cpu_times()[:2]) - before_seconds) / QUERIES


def local_us(policy: Policy, available_mw: np.ndarray) -> np.ndarray:
    gain, deviations_mw = policy.gain, np.ones(policy.gain.shape[1])
    calls = (lambda: policy.redispatch(available_mw), lambda: gain @ deviations_mw)
    return np.median([[1e4 * timeit.timeit(f, number=100) for f in calls] for _ in range(300)], 0)


async def crowd_us(address: str, first: RedispatchRequest) -> list[float]:
    """Round trips of many streams, each on its own connection and at its own moment of a cycle."""
    times_us, later = [], without_ids(first)
    start = time.monotonic() + 2

    async def stream(offset_seconds: float) -> None:
        async with grpc.aio.insecure_channel(address, OWN_CONNECTION) as channel:
            call = RedispatchServiceStub(channel).Redispatch()
            await call.write(first)
            await call.read()
            for cycle in range(QUERIES // STREAMS):
                await asyncio.sleep(
                    start + offset_seconds + cycle * CYCLE_SECONDS - time.monotonic()
                )
                began = time.perf_counter()
                await call.write(later)
                await call.read()
                times_us.append(1e6 * (time.perf_counter() - began))

    await asyncio.gather(*map(stream, np.random.default_rng(0).uniform(0, CYCLE_SECONDS, STREAMS)))
    return times_us


def row(what: str, ours_us: float, baseline: str, baseline_us: float) -> list[str]:
    return [
        what,
        f"{ours_us:,.1f}",
        baseline,
        f"{baseline_us:,.1f}",
        f"{ours_us / baseline_us:.2f}",
    ]


def main() -> None:
    request = market()
    request.market_id = "field"
    with serving() as server:
        server.client.clear(request)
        policy = server.client.get_policy("field")
        available_mw = np.random.default_rng(0).uniform(policy.floor_mw, 1.05 * policy.ceiling_mw)
        query = RedispatchRequest(
            market_id="field", ver_ids=policy.ver_ids, available_mw=available_mw
        )
        local, product = local_us(policy, available_mw)
        idle, busy = [], []
        with (
            asking(server.address, query) as ask,
            echoing(ask()) as (echo_address, echo_pid),
            asking(echo_address, query) as echo,
        ):
            streamed, echoed = np.median(round_trips_us(ask, echo), axis=1)
            servers = (server.process.pid, ask), (echo_pid, echo)
            cpu = np.median([[cpu_us(*each) for each in servers] for _ in range(TURNS)], axis=0)
            for _ in range(TURNS):
                with solving(server.address, request):
                    busy.append(round_trips_us(ask))
                server.client.clear(request)  # Waits until the worker is warm and idle again.
                idle.append(round_trips_us(ask))

            async def crowds() -> list[list[float]]:
                return [await crowd_us(each, query) for each in (server.address, echo_address)]

            crowd = np.percentile(asyncio.run(crowds()), [50, 99], axis=1)
    print(
        f"{len(policy.generator_ids)} units, {len(policy.ver_ids)} VERs, {policy.gain.nnz} gains\n"
    )
    many = f"{STREAMS} streams, {STREAMS / CYCLE_SECONDS:.0f} queries a second"
    print_table(
        ["re-dispatch", "µs", "baseline", "µs", "ratio"],
        row("local, median", local, "bare sparse product", product),
        row("streamed, median", streamed, "gRPC echo", echoed),
        row("streamed, the server's CPU", cpu[0], "gRPC echo", cpu[1]),
        row(
            "streamed beside a solve, p99",
            np.percentile(busy, 99),
            "no solve",
            np.percentile(idle, 99),
        ),
        row(f"{many}, median", crowd[0, 0], "gRPC echo", crowd[0, 1]),
        row(f"{many}, p99", crowd[1, 0], "gRPC echo", crowd[1, 1]),
    )


if __name__ == "__main__":
    main()
