"""Whether memory stays flat and every query is answered over 1,000 clearings beside 50 streams.

Run `python -m benchmarks.soak`. It exits with status 1 if a query is lost or answered wrongly.
"""

import asyncio
import itertools
import random
from collections import Counter

import grpc
import psutil

from benchmarks._service import OWN_CONNECTION, print_table, serving
from flexclear import AsyncClient
from flexclear.samples import six_bus
from flexclear.v1.redispatch_service_pb2 import RedispatchRequest
from flexclear.v1.redispatch_service_pb2_grpc import RedispatchServiceStub
from tests.service.harness import Server

CLEARINGS = 1_000
STREAMS = 50
CYCLE_SECONDS = 0.2


async def query(
    address: str, tally: Counter[str], loads_mw: dict[str, float], done: asyncio.Event
) -> None:
    """One stream on the bare stub, so that no retry can hide a lost query."""
    answers = []
    async with grpc.aio.insecure_channel(address, OWN_CONNECTION) as channel:
        call = RedispatchServiceStub(channel).Redispatch()
        for sequence in itertools.count():
            await asyncio.sleep(random.uniform(0, 2 * CYCLE_SECONDS))
            if done.is_set():
                break
            available_mw = [random.uniform(1, 32), random.uniform(2, 24)]
            tally["sent"] += 1
            await call.write(
                RedispatchRequest(
                    market_id="soak",
                    sequence=sequence,
                    ver_ids=["VER1", "VER2"],
                    available_mw=available_mw,
                )
            )
            answer = await call.read()
            if answer.sequence == sequence and answer.secure:
                answers.append(
                    (answer.clearing_id, sum([*answer.generator_mw, *answer.accepted_mw]))
                )
    # Each clearing has its own load, so an answer from a mixture of two would not balance.
    tally["right"] += sum(abs(mw - loads_mw[clearing_id]) < 1e-4 for clearing_id, mw in answers)


async def soak(server: Server) -> bool:
    tally, loads_mw, done = Counter[str](), {}, asyncio.Event()
    processes = [psutil.Process(server.process.pid), *server.workers()]
    rows, streams = [], []
    async with AsyncClient(server.address) as client:
        for number in range(1, CLEARINGS + 1):
            request = six_bus()
            request.market_id, request.request_id = "soak", str(number)
            request.case.loads[0].demand_mw[0] += random.uniform(-5, 0)
            clearing = await client.clear(request)
            loads_mw[clearing.id] = sum(load.mw for load in clearing.periods[0].loads)
            while len(streams) < STREAMS:
                streams.append(asyncio.create_task(query(server.address, tally, loads_mw, done)))
            if number % (CLEARINGS // 5) == 0:
                mib = [f"{each.memory_info().rss / 2**20:.1f}" for each in processes]
                rows.append([f"{number:,}", f"{tally['sent']:,}", *mib, processes[0].num_fds()])
        done.set()
        await asyncio.gather(*streams)
    print_table(["clearings", "queries", "server, MiB", "worker, MiB", "open files"], *rows)
    print(f"{tally['right']:,} of {tally['sent']:,} queries were answered in order and in balance.")
    return tally["right"] == tally["sent"]


if __name__ == "__main__":
    with serving() as running:
        raise SystemExit(not asyncio.run(soak(running)))
