"""Requests that are refused for their size before they are parsed."""

import asyncio

import grpc
import pytest

from flexclear import InvalidInputError
from flexclear.samples import six_bus
from flexclear.v1.redispatch_service_pb2 import RedispatchRequest
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.intake.limits import MAX_ITEMS
from flexclear_server.service.api import parsing


def parse(kind, wire):
    return asyncio.run(parsing.RequestParser().parse(kind, wire))


def repeated(times, **one_item):
    """By protobuf's merge rule, a message that stands several times has its lists joined."""
    return ClearRequest(**one_item).SerializeToString() * times


@pytest.fixture
def strict(monkeypatch):
    for name, value in {"QUICK_BYTES": 0, "_MAX_LIST_ITEMS": 100, "_MAX_ENTRIES": 20_000}.items():
        monkeypatch.setattr(parsing, name, value)


@pytest.mark.parametrize(
    ("wire", "fault"),
    [
        (repeated(MAX_ITEMS["vers"] + 1, case={"vers": [{}]}), "case.vers: has too many"),
        (repeated(101, bids={"energy_offers": [{}]}), "bids.energy_offers: has too many"),
        (repeated(1, case={"contingencies": [{"line_ids": [""] * 20_001}]}), "more entries"),
    ],
    ids=["a list of the case", "another list", "a list within an item"],
)
def test_a_long_list_is_found_before_the_rest_is_read(strict, wire, fault):
    with pytest.raises(InvalidInputError, match=fault):
        parse(ClearRequest, wire + b"\xff")


def test_counting_accepts_a_sound_request_and_no_broken_one(strict):
    request = six_bus()
    for ver in range(MAX_ITEMS["vers"] - len(request.case.vers)):
        request.case.vers.add(id=str(ver))
    assert parse(ClearRequest, request.SerializeToString()) == request
    wire = six_bus().SerializeToString()
    for broken in (wire[:-1], wire[:40], b"\xff" * 20, b"\x0b"):
        with pytest.raises(InvalidInputError, match="not a serialized ClearRequest"):
            parse(ClearRequest, broken)


def test_other_calls_have_a_smaller_limit():
    with pytest.raises(InvalidInputError, match="the limit is 4,194,304"):
        parse(RedispatchRequest, bytes(5 * 2**20))


def test_the_server_refuses_by_field_and_counts_the_failure(server):
    labels = {"method": "Clear", "code": "INVALID_ARGUMENT"}
    before = server.metric("flexclear_failed_calls_total", **labels) or 0
    with grpc.insecure_channel(server.address) as channel:
        clear = channel.unary_stream("/flexclear.v1.MarketService/Clear")
        with pytest.raises(grpc.RpcError, match=r"case\.storage: has too many items"):
            list(clear(repeated(2**20, case={"storage": [{}]})))
    assert server.metric("flexclear_failed_calls_total", **labels) == before + 1
