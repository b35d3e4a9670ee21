"""Clear, and reading clearings back."""

import uuid
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC

import grpc
import pytest
from google.rpc import error_details_pb2
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from grpc_status import rpc_status

import flexclear
from flexclear.v1.clearing_pb2 import STATUS_FAILED, STATUS_INFEASIBLE, STATUS_OPTIMAL, Period
from flexclear.v1.market_service_pb2 import GetClearingRequest, ListClearingsRequest
from flexclear.v1.market_service_pb2_grpc import MarketServiceStub
from flexclear.v1.policy_pb2 import Policy
from flexclear.v1.redispatch_service_pb2 import GetPolicyRequest
from flexclear.v1.redispatch_service_pb2_grpc import RedispatchServiceStub
from tests.service.harness import Pending, eventually, fails_with, scripted, told


@pytest.fixture
def channel(server):
    """A stock client's channel, with gRPC's default limits."""
    with grpc.insecure_channel(server.address) as channel:
        yield channel


def test_a_stream_is_progress_then_periods_then_the_summary(channel, client, market):
    request = scripted(market, str(uuid.uuid4()))
    request.case.periods = 3
    responses = list(MarketServiceStub(channel).Clear(request))
    kinds = [response.WhichOneof("event") for response in responses]
    assert kinds[-4:] == ["period"] * 3 + ["summary"] and set(kinds[:-4]) == {"progress"}
    summary = responses[-1].summary
    assert (summary.market_id, summary.request_id) == (market, request.request_id)
    assert summary.solve_seconds > 0 and summary.HasField("create_time") and not summary.periods
    periods = [response.period for response in responses[-4:-1]]
    assert [(each.index, each.policy.clearing_id) for each in periods] == [
        (index, summary.id) for index in range(3)
    ]
    again = MarketServiceStub(channel).GetClearing(GetClearingRequest(clearing_id=summary.id))
    assert list(again) == responses[-4:]
    assert client.get_request(summary.id) == request


def test_a_policy_over_4_mib_reaches_a_stock_client(channel, client, market):
    request = scripted(market, units=400, vers=[f"V{ver}" for ver in range(600)])
    period, policy = Period(), Policy()
    parts = [part for part in MarketServiceStub(channel).Clear(request) if part.HasField("period")]
    for part in parts:
        period.MergeFrom(part.period)
    assert [part.continued for part in parts] == [True] * (len(parts) - 1) + [False]
    for part in RedispatchServiceStub(channel).GetPolicy(GetPolicyRequest(market_id=market)):
        policy.MergeFrom(part.policy)
    assert policy == period.policy and policy.ByteSize() > 4 * 2**20
    assert client.get_policy(market).gain.nnz == 400 * 1200
    assert client.get_clearing(policy.clearing_id).periods[0] == period


def test_a_repeated_request_returns_the_first_result_even_while_it_runs(client, market, gate):
    request = scripted(market, str(uuid.uuid4()), until=gate)
    first = Pending(client, request)
    worker = first.worker()
    second = Pending(client, request)
    assert second.worker() == worker
    gate.touch()
    assert first.result() == second.result() == client.clear(request)
    assert len(list(client.list_clearings(market_id=market))) == 1


def test_a_request_id_is_not_for_another_request(client, market):
    request_id = str(uuid.uuid4())
    first = client.clear(scripted(market, request_id))
    with pytest.raises(flexclear.InvalidInputError, match=r"request_id: .* another request"):
        client.clear(scripted(market, request_id, mw=99))
    assert client.get_policy(market).clearing_id == first.id


def test_each_market_has_its_own_request_ids(client, market):
    request_id = str(uuid.uuid4())
    made = [client.clear(scripted(each, request_id)) for each in ("", f"other-{market}", market)]
    assert [each.id for each in client.list_clearings(request_id=request_id)][::-1] == [
        each.id for each in made
    ]


def test_the_first_caller_may_leave_while_a_second_waits(server, market, gate):
    request = scripted(market, str(uuid.uuid4()), until=gate)
    with flexclear.Client(server.address) as leaver:
        worker = Pending(leaver, request).worker()
        stayer = Pending(server.client, request)
        stayer.worker()
    server.client.is_healthy()
    gate.touch()
    assert told(stayer.result())["pid"] == worker.pid
    assert stayer.stages.count(f"solving in {worker.pid}") == 1


def test_a_vanished_client_may_retry_but_keeps_its_place_in_the_order(server, market, gate):
    client, request = server.client, scripted(market, str(uuid.uuid4()), until=gate)
    with flexclear.Client(server.address) as vanishing:
        Pending(vanishing, request).worker()
    eventually(lambda: server.metric("flexclear_running_solves") == 0)
    assert not list(client.list_clearings(market_id=market))
    newer = client.clear(scripted(market))
    gate.touch()
    assert client.clear(request).status == STATUS_OPTIMAL
    assert client.get_policy(market).clearing_id == newer.id


def test_a_crash_in_the_engine_is_a_failed_clearing_that_changes_nothing(client, market):
    good = client.clear(scripted(market))
    failed = client.clear(scripted(market, **{"raise": "no luck"}))
    assert failed.status == STATUS_FAILED and "ZeroDivisionError: no luck" in failed.message
    assert client.get_policy(market).clearing_id == good.id


def test_a_refused_request_leaves_its_id_free(client, market):
    request = scripted(market, str(uuid.uuid4()), real=True)
    request.case.vers[0].bus = "nowhere"
    with pytest.raises(flexclear.InvalidInputError, match=r"case.vers\[0\].bus: VER 'a'"):
        client.clear(request)
    assert client.clear(scripted(market, request.request_id)).status == STATUS_OPTIMAL


def test_thousands_of_faults_reach_our_client_and_their_count_a_stock_one(client, channel):
    request = scripted(real=True)
    for load in range(3000):
        request.case.loads.add(id=f"Łódź €{load}", bus="東京", demand_mw=[1])
    with pytest.raises(flexclear.InvalidInputError) as ours:
        client.clear(request)
    assert [fault.field for fault in ours.value.faults] == [
        f"case.loads[{load}].bus" for load in range(3000)
    ]
    with pytest.raises(grpc.RpcError) as stock:
        list(MarketServiceStub(channel).Clear(request))
    assert stock.value.code() is grpc.StatusCode.INVALID_ARGUMENT
    assert "Łódź €0" in stock.value.details() and "more faults" in stock.value.details()
    details = error_details_pb2.BadRequest()
    assert rpc_status.from_call(stock.value).details[0].Unpack(details)
    *shown, rest = details.field_violations
    assert rest.description == f"and {3000 - len(shown):,} more faults"


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda request: setattr(request.case, "periods", 10**6), "case.periods"),
        (lambda request: setattr(request, "market_id", "a\0b"), "market_id"),
        (lambda request: setattr(request, "request_id", "x" * 257), "request_id"),
        (lambda request: setattr(request.case, "name", "x" * 65 * 2**20), "request: .* limit"),
        (lambda request: setattr(request.case, "name", "x" * 81 * 2**20), "request: is too large"),
        (lambda request: request.options.MergeFromString(b"\xf8\x07\x01"), "options: .*127"),
        (lambda request: setattr(request.options, "time_limit_seconds", -1), "time_limit"),
    ],
)
def test_bad_requests_are_refused_by_field(client, spoil, fault):
    request = scripted(real=True)
    spoil(request)
    with pytest.raises(flexclear.InvalidInputError, match=fault):
        client.clear(request)


def test_listing_filters_and_pages(client, channel, market):
    statuses = [STATUS_OPTIMAL, STATUS_INFEASIBLE] * 3
    made = [client.clear(scripted(market, str(uuid.uuid4()), status=each)) for each in statuses]
    ids = [clearing.id for clearing in made]

    def listed(**filters):
        return [each.id for each in client.list_clearings(market_id=market, **filters)]

    assert listed() == ids[::-1]
    assert listed(statuses=[STATUS_INFEASIBLE]) == ids[::-2]
    assert listed(request_id=made[2].request_id) == [ids[2]]
    since, until = (made[index].create_time.ToDatetime(UTC) for index in (1, 4))
    assert listed(since=since, until=until) == ids[3:0:-1]
    study = client.clear(scripted())
    studies = {each.id for each in client.list_clearings(market_id="")}
    assert study.id in studies and not studies & set(ids)

    stub, asked = MarketServiceStub(channel), ListClearingsRequest(market_id=market, page_size=3)
    first = stub.ListClearings(asked)
    client.clear(scripted(market))  # Must not shift the pages.
    asked.page_token = first.next_page_token
    second = stub.ListClearings(asked)
    assert [each.id for each in [*first.clearings, *second.clearings]] == ids[::-1]
    assert not second.next_page_token
    with pytest.raises(grpc.RpcError, match=r"(?s)INVALID_ARGUMENT.*page_size.*page_token"):
        stub.ListClearings(ListClearingsRequest(page_token="nonsense", page_size=-1))


def test_an_unknown_clearing_is_not_found(client):
    for call in (client.get_clearing, client.get_request):
        with fails_with("NOT_FOUND", "'nothing'"):
            call("nothing")


def test_threads_share_one_client_over_several_pages(client, market):
    with ThreadPoolExecutor(8) as threads:
        made = list(threads.map(lambda mw: client.clear(scripted(market, mw=mw)), range(110)))
    assert [each.periods[0].policy.generator_mw[0] for each in made] == list(range(110))
    listed = [each.id for each in client.list_clearings(market_id=market)]
    assert sorted(listed) == sorted(each.id for each in made)
    assert client.get_policy(market).clearing_id == listed[0]


def test_health_and_reflection_are_standard(channel):
    names = set(ProtoReflectionDescriptorDatabase(channel).get_services())
    ours = {"flexclear.v1.MarketService", "flexclear.v1.RedispatchService"}
    assert ours <= names
    for name in ("", *ours):
        answer = health_pb2_grpc.HealthStub(channel).Check(
            health_pb2.HealthCheckRequest(service=name)
        )
        assert answer.status == answer.SERVING


def test_logs_and_metrics_follow_a_request(server, market):
    request_id = str(uuid.uuid4())
    solved = server.metric("flexclear_solve_seconds_count", status="STATUS_OPTIMAL") or 0
    clearing = server.client.clear(scripted(market, request_id))
    (event,) = eventually(
        lambda: [each for each in server.events("clearing stored") if each["market_id"] == market]
    )
    assert (event["request_id"], event["clearing_id"]) == (request_id, clearing.id)
    assert server.metric("flexclear_solve_seconds_count", status="STATUS_OPTIMAL") == solved + 1
    assert server.metric("flexclear_relative_gap_count") > 0
    assert server.metric("flexclear_policy_age_seconds", market=market) > 0
    queries = server.metric("flexclear_query_seconds_count")
    with server.client.redispatch_stream(market) as stream:
        stream.query({"a": 1, "b": 2})
        eventually(lambda: server.metric("flexclear_query_seconds_count") == queries + 1)
