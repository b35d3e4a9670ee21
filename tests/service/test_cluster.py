"""The arrangement of `compose.yaml` as processes: two servers, PostgreSQL and a Dask cluster."""

import asyncio
import json
import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import pairwise

import psutil
import pytest

import flexclear
from flexclear.samples import six_bus
from flexclear.studies import sweep
from flexclear.v1.clearing_pb2 import STATUS_FAILED, STATUS_OPTIMAL, STATUS_TIMED_OUT, Clearing
from flexclear_server.service.jobs.job import Job
from tests.service.certificates import Authority
from tests.service.dask_cluster import DaskCluster
from tests.service.harness import Pending, Server, eventually, is_gone, scripted, told

pytest.importorskip("distributed", reason="the extra `cluster` is not installed")
dask_pool = pytest.importorskip("flexclear_server.service.jobs.dask_pool")


@pytest.fixture(scope="module")
def cluster():
    with closing(DaskCluster()) as cluster:
        cluster.keep_workers(2)
        yield cluster.ready()


@pytest.fixture(scope="module")
def servers(cluster, postgres, tmp_path_factory):
    folder, url = tmp_path_factory.mktemp("cluster"), postgres.new_store()
    with (
        closing(Server(folder, "--cluster", cluster.address, store=url).launch()) as one,
        closing(Server(folder, "--cluster", cluster.address, store=url).launch()) as two,
    ):
        yield one.ready(), two.ready()


@pytest.fixture
def client(cluster, servers):
    cluster.keep_workers(2)
    for server in servers:
        eventually(lambda: server.metric("flexclear_workers") == 2)  # noqa: B023
    return servers[0].client


def test_results_faults_and_crashes_come_back_as_from_a_local_worker(client, servers, market):
    clearing = client.clear(scripted(market), timeout_seconds=600)
    assert 500 < told(clearing)["limit_seconds"] < 590
    assert next(servers[1].client.watch_policy(market)).clearing_id == clearing.id
    assert client.clear(scripted(**{"raise": "no luck"})).status == STATUS_FAILED
    with pytest.raises(flexclear.InvalidInputError, match=r"generators\[0\].max_mw"):
        client.clear(scripted(real=True, mw=float("nan")))


def test_a_market_returns_to_its_worker(client, market):
    pids = [told(client.clear(scripted(market)))["pid"] for _ in range(12)]
    # On a machine that stalls, a worker may once seem to hang, and the market then moves.
    assert sum(last != this for last, this in pairwise(pids)) <= 1


def test_two_servers_share_the_workers(client, servers, gate):
    pending = [Pending(server.client, scripted(until=gate)) for server in servers]
    assert pending[0].worker() != pending[1].worker()
    gate.touch()
    assert [each.result().status for each in pending] == [STATUS_OPTIMAL] * 2


def test_a_live_market_takes_a_worker_from_another_servers_study(client, servers, market, gate):
    studies = [Pending(servers[1].client, scripted(until=gate)) for _ in range(2)]
    for study in studies:
        study.worker()
    assert client.clear(scripted(market)).status == STATUS_OPTIMAL
    gate.touch()
    assert [study.result().status for study in studies] == [STATUS_OPTIMAL] * 2


def test_a_market_whose_worker_hangs_goes_to_another(client, market):
    solver = psutil.Process(told(client.clear(scripted(market)))["pid"])
    solver.parent().suspend()
    try:
        assert told(client.clear(scripted(market)))["pid"] != solver.pid
    finally:
        solver.parent().resume()


def test_a_job_leaves_a_worker_that_hangs_while_solving(client, cluster, gate, monkeypatch):
    job = Job("c", "", scripted(until=gate).SerializeToString(), math.inf, None)
    solvers = []

    def on_progress(progress):
        if not progress.stage.startswith("solving in"):
            return
        solvers.append(psutil.Process(int(progress.stage.split()[-1])))
        if len(solvers) == 1:
            solvers[0].parent().suspend()
            monkeypatch.setattr(dask_pool, "SILENCE_SECONDS", 3)
        else:
            gate.touch()

    async def run():
        pool = dask_pool.DaskPool(cluster.address, "tests.service.scripted_engine", None)
        await pool.start()
        try:
            return await pool.run(job, on_progress)
        finally:
            solvers[0].parent().resume()
            await pool.close()

    assert told(Clearing.FromString(asyncio.run(run()).summary))["pid"] != solvers[0].pid


def test_cancelling_and_the_deadline_stop_the_solve_on_its_worker(client, servers, gate):
    request, hasty = scripted(until=gate, deaf=True), scripted(until=gate, deaf=True)
    hasty.options.time_limit_seconds = 4
    with flexclear.Client(servers[0].address) as leaver:
        cancelled = Pending(leaver, request).worker()
        late = Pending(client, hasty)
        overrunning = late.worker()
    assert late.result().status == STATUS_TIMED_OUT
    eventually(lambda: is_gone(cancelled) and is_gone(overrunning))


def test_a_job_whose_solver_dies_runs_again_and_is_published_once(client, market, gate):
    pending = Pending(client, scripted(market, until=gate))
    (first := pending.worker()).kill()
    assert pending.worker(times=2) != first
    gate.touch()
    assert pending.result().id == client.get_policy(market).clearing_id
    assert len(list(client.list_clearings(market_id=market))) == 1


def test_a_sweep_completes_while_a_worker_is_killed_and_each_point_is_stored_once(
    client, gate, tmp_path
):
    request, bids = six_bus(), [0, 2, 4, 6, 8, 10]
    request.case.name = json.dumps({"real": True, "until": str(gate), "mark": str(tmp_path)})
    before = {each.id for each in client.list_clearings()}
    with ThreadPoolExecutor() as pool:
        sweeping = pool.submit(sweep, client, request, "up-bid", bids)
        try:
            solver = psutil.Process(int(eventually(lambda: next(tmp_path.glob("[0-9]*"), 0)).name))
            solver.parent().kill()
            eventually(lambda: is_gone(solver))
        finally:
            gate.touch()
    totals = sweeping.result().totals
    assert list(totals.status) == ["STATUS_OPTIMAL"] * len(bids)
    stored = {each.id for each in client.list_clearings()} - before
    assert sorted(stored) == sorted(totals.clearing_id)
    undisturbed = sweep(client, request, "up-bid", bids).totals
    assert list(totals.objective) == pytest.approx(list(undisturbed.objective))
    assert totals.objective.nunique() > 2


def test_a_lost_scheduler_is_reported_and_found_again(servers, cluster, market, gate):
    client = servers[0].client
    good = client.clear(scripted(market))
    pending = Pending(client, scripted(market, until=gate))
    pending.worker()
    cluster.scheduler.kill()
    with pytest.raises(flexclear.ServiceError, match=r"ABORTED.*scheduler"):
        pending.result()
    eventually(lambda: not client.is_healthy())
    assert client.get_policy(market).clearing_id == good.id
    cluster.start_scheduler()
    cluster.keep_workers(1)
    eventually(client.is_healthy)
    assert client.clear(scripted(market)).status == STATUS_OPTIMAL


def test_a_private_server_clears_on_a_cluster_with_tls(tmp_path, monkeypatch):
    authority = Authority(tmp_path, "authority")
    certificate, key = authority.issue("cluster.example")
    variables = {"REQUIRE_ENCRYPTION": "True", "TLS__CA_FILE": authority.certificate}
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        variables |= {f"TLS__{role}__CERT": certificate, f"TLS__{role}__KEY": key}
    for name, value in variables.items():
        monkeypatch.setenv(f"DASK_DISTRIBUTED__COMM__{name}", str(value))
    with closing(DaskCluster("tls")) as cluster:
        cluster.keep_workers(1)
        with (
            flexclear.local(cluster=cluster.ready().address) as client,
            ThreadPoolExecutor() as pool,
        ):
            clearings = list(pool.map(client.clear, [six_bus()] * 3))
    assert [round(clearing.objective, 2) for clearing in clearings] == [2804.63] * 3
