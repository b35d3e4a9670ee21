"""Portfolios and load zones in the field, for today's clients and for those of release 0.1.0."""

import asyncio
import math

import grpc
import numpy as np
import pytest
from google.protobuf import descriptor_pb2, message_factory

import flexclear
from flexclear.samples import six_bus
from tests.service.harness import ROOT

LOAD_MW = 250


def grouped(market_id, *, zone=True):
    request = six_bus()
    request.market_id = market_id
    case = request.case
    total_mw = sum(ver.forecast_mw[0] for ver in case.vers)
    members = [ver.id for ver in case.vers]
    case.portfolios.add(
        id="wind", ver_ids=members, lower_mw=[total_mw - 4], upper_mw=[total_mw + 4]
    )
    if zone:
        loads = [load.id for load in case.loads]
        case.load_zones.add(id="all", load_ids=loads, down_mw=[3], up_mw=[3])
    return request


def on_schedule(policy):
    return dict(zip(policy.ver_ids, policy.scheduled_mw, strict=True))


@pytest.mark.parametrize(
    ("demand_mw", "unbalanced_mw", "missing", "unknown"),
    [
        ({"all": LOAD_MW + 2}, 0, (), ()),
        ({"all": LOAD_MW + 5}, 2, (), ()),
        ({"all": LOAD_MW - 4}, -1, (), ()),
        ({"all": math.nan}, 0, ("all",), ()),
        (None, 0, ("all",), ()),
        ({"other": 1, "all": LOAD_MW}, 0, (), ("other",)),
    ],
)
def test_streams_and_controllers_follow_demand_and_flag_the_rest(
    real_server, market, demand_mw, unbalanced_mw, missing, unknown
):
    client = real_server.client
    wind_mw = on_schedule(client.clear(grouped(market)).periods[0].policy)

    async def ask():
        async with (
            flexclear.AsyncClient(real_server.address) as other,
            other.redispatch_stream(market) as stream,
        ):
            return await stream.query(wind_mw, zone_demand_mw=demand_mw)

    with (
        flexclear.Controller(client, market) as controller,
        client.redispatch_stream(market, zone_ids=["all"]) as stream,
    ):
        controller.wait_for_policy(120)
        answers = [
            controller.redispatch(wind_mw, zone_demand_mw=demand_mw),
            stream.query(wind_mw, zone_demand_mw=demand_mw),
            asyncio.run(ask()),
        ]
        assert stream.query(wind_mw, zone_demand_mw=[LOAD_MW]).secure
    for answer in answers:
        assert (answer.missing_zone_ids, answer.unknown_zone_ids) == (missing, unknown)
        assert answer.secure == (not (unbalanced_mw or missing or unknown))
        assert answer.in_force and not answer.missing_ver_ids
        assert answer.unbalanced_mw == pytest.approx(unbalanced_mw, abs=1e-6)
        supply_mw = answer.generator_mw.sum() + answer.accepted_mw.sum()
        assert supply_mw + unbalanced_mw == pytest.approx(LOAD_MW if missing else demand_mw["all"])


def test_a_vector_of_demands_needs_its_ids(real_server, market):
    client = real_server.client
    clearing = client.clear(grouped(market))
    with (
        client.redispatch_stream(clearing_id=clearing.id) as stream,
        pytest.raises(flexclear.InvalidInputError, match=r"zone_demand_mw: .*zone_ids"),
    ):
        stream.query([10, 10], zone_demand_mw=[LOAD_MW + 9])


@pytest.fixture(scope="module")
def released(real_server):
    """Calls `RedispatchService` with the messages of release 0.1.0."""
    files = descriptor_pb2.FileDescriptorSet.FromString(
        (ROOT / "tests/release/0.1.0/messages.binpb").read_bytes()
    )
    kinds = message_factory.GetMessages(files.file)

    def call(method, request, response, **fields):
        start = channel.stream_stream(f"/flexclear.v1.RedispatchService/{method}")
        wire = kinds[f"flexclear.v1.{request}"](**fields).SerializeToString()
        responses = start(iter([wire]))
        try:
            return kinds[f"flexclear.v1.{response}"].FromString(next(responses))
        finally:
            responses.cancel()

    with grpc.insecure_channel(real_server.address) as channel:
        yield call


def secure_to_the_released_client(answer):
    """That client does not read `secure`, but works it out from these fields."""
    flags = (answer.relaxed, answer.expired, answer.missing_ver_ids, answer.unknown_ver_ids)
    return not any(flags) and max(answer.shortfall_mw) <= 1e-6


@pytest.mark.parametrize("zone", [False, True])
def test_a_released_client_calls_no_wrong_set_point_secure(real_server, released, market, zone):
    policy = flexclear.Policy(
        real_server.client.clear(grouped(market, zone=zone)).periods[0].policy
    )
    assert policy.secure
    assert not released(
        "WatchPolicy", "WatchPolicyRequest", "PolicyResponse", market_id=market
    ).policy.secure
    verdicts = set()
    # At the floors each member is in its own range, but their total is below the portfolio's.
    for wind_mw in (policy.scheduled_mw, policy.floor_mw, policy.ceiling_mw, np.zeros(2)):
        query = {"market_id": market, "ver_ids": policy.ver_ids, "available_mw": wind_mw.tolist()}
        answer = released("Redispatch", "RedispatchRequest", "RedispatchResponse", **query)
        balanced = sum(answer.generator_mw) + sum(answer.accepted_mw) == pytest.approx(LOAD_MW)
        assert secure_to_the_released_client(answer) == answer.secure == (balanced and not zone)
        verdicts.add(balanced)
    assert verdicts == {True, False}


def test_a_policy_that_ignored_a_line_is_secure_only_if_the_line_holds(real_server, market):
    client, request = real_server.client, six_bus()
    request.market_id, request.options.ignore_line_limits = market, True
    for limit_mw, secure in ((70, False), (1000, True)):
        for line in request.case.lines:
            line.limit_mw = limit_mw
        wind_mw = on_schedule(client.clear(request).periods[0].policy)
        with (
            flexclear.Controller(client, market) as controller,
            client.redispatch_stream(market) as stream,
        ):
            controller.wait_for_policy(120)
            assert controller.redispatch(wind_mw).secure == stream.query(wind_mw).secure == secure
