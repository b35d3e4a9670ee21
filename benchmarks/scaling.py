"""A sweep on one and two workers, local and on Dask; what a job costs; the lag of a replica.

Run `python -m benchmarks.scaling [FILE]`. It needs both extras, and PostgreSQL's server.
"""

import sqlite3
import time
import timeit
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

import grpc
import numpy as np
import psutil

from benchmarks._service import market, print_table, serving
from flexclear import Client
from flexclear.samples import six_bus
from flexclear.studies import sweep
from flexclear.v1.market_service_pb2_grpc import MarketServiceStub
from flexclear.v1.request_pb2 import ClearRequest
from tests.service.dask_cluster import DaskCluster
from tests.service.harness import Server, eventually
from tests.service.postgres import Postgres

SWEEP_POINTS = 48
SMALL_JOBS = 50
LARGE_JOBS = 11
CANCELS = 5
PUBLICATIONS = 25


@contextmanager
def workers(executor: str, count: int) -> Iterator[Server]:
    with ExitStack() as stack:
        if executor == "Dask":
            cluster = stack.enter_context(closing(DaskCluster()))
            cluster.keep_workers(count)
            server = stack.enter_context(serving("--cluster", cluster.ready().address))
        else:
            server = stack.enter_context(serving("--workers", count))
        eventually(lambda: server.metric("flexclear_workers") == count)
        yield server


def sweep_seconds(client: Client, request: ClearRequest) -> float:
    began = time.perf_counter()
    study = sweep(client, request, "up-bid", np.linspace(1, 6, SWEEP_POINTS))
    if set(study.totals.status) != {"STATUS_OPTIMAL"}:
        raise SystemExit(f"Not every point of the sweep cleared:\n{study.totals.message}")
    return time.perf_counter() - began


def overhead_ms(client: Client, request: ClearRequest, jobs: int) -> float:
    """The time of a call less the time that the engine spent on it."""
    differences = []
    for _ in range(jobs):
        began = time.perf_counter()
        stage_seconds = client.clear(request).statistics.stage_seconds
        differences.append(time.perf_counter() - began - sum(stage_seconds.values()))
    return 1000 * float(np.median(differences))


def cancel_ms(server: Server, request: ClearRequest) -> float:
    """The longest time from cancelling a solve until its worker has cleared the next request."""
    solve_seconds, times_seconds = server.client.clear(request).solve_seconds, []
    with grpc.insecure_channel(server.address) as channel:
        for share in np.linspace(0.1, 0.5, CANCELS):
            call = MarketServiceStub(channel).Clear(request)
            next(call), next(call)  # Accepted, then the worker's first word.
            time.sleep(share * solve_seconds)
            call.cancel()
            times_seconds.append(timeit.timeit(lambda: server.client.clear(six_bus()), number=1))
    return 1000 * max(times_seconds)


def footprint(server: Server) -> str:
    processes = (psutil.Process(server.process.pid), *server.workers())
    server_mib, worker_mib = (each.memory_info().rss / 2**20 for each in processes)
    with closing(sqlite3.connect(server.store.removeprefix("sqlite:///"))) as store:
        size = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        (store_bytes,) = store.execute(size).fetchone()
    return (
        f"After the sweep the server holds {server_mib:.0f} MiB and a worker {worker_mib:.0f} MiB."
        f" A clearing takes {store_bytes / SWEEP_POINTS / 2**10:.0f} KiB of the store."
    )


def replica_lags_ms() -> Iterator[list[str]]:
    """From the publisher's acknowledgement to a watcher on another server."""
    request = six_bus()
    request.market_id = "replicated"
    cut = "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname ~ 'store'"
    with (
        closing(Postgres()) as postgres,
        serving(store=(url := postgres.new_store())) as one,
        serving(store=url) as two,
        closing(two.client.watch_policy("replicated")) as policies,
    ):
        for name, statement in (("connected", "SELECT 1"), ("every connection just cut", cut)):
            lags_ms = []
            for pause_seconds in np.random.default_rng(0).uniform(0, 0.2, PUBLICATIONS):
                time.sleep(pause_seconds)
                postgres.execute(statement)
                one.client.clear(request)
                lags_ms.append(1000 * timeit.timeit(lambda: next(policies), number=1))
            yield [name, *(f"{ms:.0f}" for ms in np.percentile(lags_ms, [50, 100]))]


def main() -> None:
    request, rows = market(), []
    for executor in ("local", "Dask"):
        with workers(executor, 1) as server:
            one = sweep_seconds(server.client, request)
            if executor == "local":
                print(footprint(server), end="\n\n")
            costs_ms = [
                overhead_ms(server.client, six_bus(), SMALL_JOBS),
                overhead_ms(server.client, request, LARGE_JOBS),
                cancel_ms(server, request),
            ]
        with workers(executor, 2) as server:
            two = sweep_seconds(server.client, request)
        times = f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}"
        rows.append([executor, *times, *(f"{each:.0f}" for each in costs_ms)])
    sweeps = ["sweep on one worker, s", "on two, s", "ratio"]
    costs = ["overhead at 6 buses, ms", f"at {len(request.case.buses):,}, ms", "cancel, ms"]
    print_table(["executor", *sweeps, *costs], *rows)
    print_table(["lag of a replica", "median, ms", "longest, ms"], *replica_lags_ms())


if __name__ == "__main__":
    main()
