"""The arrangement of `compose.yaml` as processes: two servers, PostgreSQL and a Dask cluster."""

import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

import flexclear
from flexclear.samples import six_bus
from flexclear.v1.clearing_pb2 import STATUS_FAILED, STATUS_OPTIMAL, STATUS_TIMED_OUT
from tests.service.certificates import Authority
from tests.service.dask_cluster import DaskCluster
from tests.service.harness import Pending, Server, eventually, is_gone, scripted, told

pytest.importorskip("distributed", reason="the extra `cluster` is not installed")


@pytest.fixture(scope="module")
def cluster():
    with closing(DaskCluster()) as cluster:
        cluster.add_worker()
        cluster.add_worker()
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
def client(servers):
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
    assert len({told(client.clear(scripted(market)))["pid"] for _ in range(6)}) == 1


def test_two_servers_share_the_workers(client, servers, gate):
    pending = [Pending(server.client, scripted(until=gate)) for server in servers]
    assert pending[0].worker() != pending[1].worker()
    gate.touch()
    assert [each.result().status for each in pending] == [STATUS_OPTIMAL] * 2


def test_cancelling_and_the_deadline_stop_the_solve_on_its_worker(client, servers, gate):
    request = scripted(until=gate, deaf=True)
    with flexclear.Client(servers[0].address) as leaver:
        cancelled = Pending(leaver, request).worker()
        late = Pending(client, request, timeout_seconds=5)
        overrunning = late.worker()
    assert late.result().status == STATUS_TIMED_OUT
    eventually(lambda: is_gone(cancelled) and is_gone(overrunning))


def test_a_job_whose_solver_dies_runs_again(client, gate):
    pending = Pending(client, scripted(until=gate))
    (first := pending.worker()).kill()
    assert pending.worker(times=2) != first
    gate.touch()
    assert pending.result().status == STATUS_OPTIMAL


def test_a_batch_completes_while_a_worker_is_killed_and_each_is_published_once(
    client, cluster, market, gate
):
    requests = [scripted(market, str(uuid.uuid4()), mw=mw, until=gate) for mw in range(6)]
    pending = [Pending(client, requests[0])]
    solver = pending[0].worker()
    pending += [Pending(client, request) for request in requests[1:]]
    solver.parent().kill()
    eventually(lambda: is_gone(solver))
    gate.touch()
    made = [each.result() for each in pending]
    assert [each.periods[0].policy.generator_mw[0] for each in made] == list(range(6))
    assert told(made[0])["pid"] != solver.pid
    listed = [each.id for each in client.list_clearings(market_id=market)]
    assert sorted(listed) == sorted(each.id for each in made)
    cluster.add_worker()


def test_a_lost_scheduler_is_reported_and_found_again(client, cluster, market, gate):
    good = client.clear(scripted(market))
    pending = Pending(client, scripted(market, until=gate))
    pending.worker()
    cluster.scheduler.kill()
    with pytest.raises(flexclear.ServiceError, match=r"ABORTED.*scheduler"):
        pending.result()
    eventually(lambda: not client.is_healthy())
    assert client.get_policy(market).clearing_id == good.id
    cluster.start_scheduler()
    cluster.add_worker()
    cluster.add_worker()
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
        cluster.add_worker()
        with (
            flexclear.local(cluster=cluster.ready().address) as client,
            ThreadPoolExecutor() as pool,
        ):
            clearings = list(pool.map(client.clear, [six_bus()] * 3))
    assert [round(clearing.objective, 2) for clearing in clearings] == [2804.63] * 3
