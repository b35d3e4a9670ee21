"""Bad input is refused with every fault, by field and id."""

import math

import pytest
from google.protobuf import json_format

from flexclear.faults import InvalidInputError
from flexclear.samples import six_bus
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.engine import clear
from flexclear_server.market.validation import request_faults
from tests.engine.markets import random_market, with_options

COST, UP = "bids.energy_offers[0].cost", "bids.flexibility_bids[1].up"
DISPATCH = {"G1": 204, "G2": 15, "G3": 5, "VER1": 16, "VER2": 10}


def changed(path, value):
    """The six-bus request with one field, such as "case.lines.0.id", set to a JSON value."""
    tree = json_format.MessageToDict(six_bus(), preserving_proto_field_name=True)
    *steps, last = path.split(".")
    node = tree
    for step in steps:
        node = node[int(step)] if step.isdigit() else node.setdefault(step, {})
    node[last] = value
    return json_format.ParseDict(tree, ClearRequest())


def given(**changes):
    mw = {name: mw for name, mw in (DISPATCH | changes).items() if mw is not None}
    entries = [{"resource_id": name, "mw": [mw]} for name, mw in mw.items()]
    return {"mode": "MODE_RANGE_SEARCH", "given_dispatch": entries, "ignore_line_limits": True}


def blocks(*prices):
    return {"blocks": [{"up_to_mw": 120 + 20 * i, "price": p} for i, p in enumerate(prices)]}


def store(**fields):
    return [{"id": "S", "bus": "1", "max_mwh": 10, **fields}]


def outage(*line_ids):
    return [{"id": "C", "line_ids": line_ids}]


@pytest.mark.parametrize(
    ("path", "value", "field", "words"),
    [
        ("case.lines.1.to_bus", "9", "case.lines[1].to_bus", ["'1-4'", "'9'"]),
        ("case.lines.1.id", "1-2", "case.lines[1].id", ["'1-2'", "twice"]),
        ("case.lines.1.reactance_pu", 0, "case.lines[1].reactance_pu", ["'1-4'", "zero"]),
        ("case.lines.1.limit_mw", -1, "case.lines[1].limit_mw", ["'1-4'"]),
        ("case.generators.1.min_mw", 101, "case.generators[1].min_mw", ["'G2'", "above"]),
        ("case.generators.1.participation", -1, "case.generators[1].participation", ["'G2'"]),
        ("case.generators.1.online", [True] * 2, "case.generators[1].online", ["'G2'", "2 values"]),
        ("case.vers.0.forecast_mw", [33], "case.vers[0].forecast_mw", ["'VER1'", "upper_mw"]),
        ("case.vers.0.lower_mw", [], "case.vers[0].lower_mw", ["'VER1'", "0 values"]),
        ("case.loads.2.demand_mw", [1, 2], "case.loads[2].demand_mw", ["'L5'", "2 values"]),
        ("case.periods", 2017, "case.periods", ["2,016"]),
        ("case.periods", -1, "case.periods", ["-1"]),
        ("case.storage", store(initial_mwh=11), "case.storage[0].initial_mwh", ["'S'"]),
        ("case.storage", store(final_min_mwh=11), "case.storage[0].final_min_mwh", ["'S'"]),
        ("case.storage", store(charge_efficiency=2), "case.storage[0].charge_efficiency", ["'S'"]),
        ("case.storage", store(id="G1"), "case.storage[0].id", ["'G1'", "twice"]),
        ("case.contingencies", outage("7-8"), "case.contingencies[0].line_ids", ["'C'", "'7-8'"]),
        ("case.contingencies", outage("1-2", "1-4"), "case.contingencies[0].line_ids", ["splits"]),
        ("bids.energy_offers.0.resource_id", "X", "bids.energy_offers[0].resource_id", ["'X'"]),
        ("bids.energy_offers.0.cost.quadratic", -1, f"{COST}.quadratic", ["'G1'"]),
        ("bids.energy_offers.0.cost", blocks(9, 8), f"{COST}.blocks[1].price", ["convex"]),
        ("bids.flexibility_bids.1.up.quadratic", 1, f"{UP}.quadratic", ["'VER2'"]),
        ("options.mode", 99, "options.mode", ["99"]),
        ("options.commit_units", True, "options.commit_units", ["commitment"]),
        ("options.worst_cases.line_ids", ["x"], "options.worst_cases.line_ids", ["'x'"]),
        ("options", {"mode": 2, "symmetric_ranges": True}, "options.symmetric_ranges", ["ranges"]),
        ("options", given() | {"mode": 1}, "options.given_dispatch", ["MODE_RANGE_SEARCH"]),
        ("options", given(G3=None), "options.given_dispatch", ["'G3'"]),
        ("options", given(G1=200), "options.given_dispatch", ["4.0 MW out of balance"]),
        ("options", given(G1=211, G2=10, G3=3), "options.given_dispatch", ["G1", "maximum"]),
        ("options", given() | {"ignore_line_limits": False}, "options.given_dispatch", ["1-4"]),
    ],
)  # fmt: skip
def test_a_fault_names_its_field_and_id(path, value, field, words):
    (fault,) = request_faults(changed(path, value))
    assert fault.field == field
    assert all(word in str(fault) for word in words), fault


def test_what_is_sound_has_no_fault():
    assert request_faults(changed("options", given())) == []
    assert request_faults(changed("bids.energy_offers.0.cost", blocks(9, 9 - 7e-5))) == []


def numbers(message, path=""):
    """Every field of type double that the message has or could have, as a setter."""
    for field in message.DESCRIPTOR.fields:
        value, name = getattr(message, field.name), f"{path}{field.name}"
        if field.type == field.TYPE_DOUBLE and field.is_repeated:
            yield name, lambda x, value=value: value.__setitem__(slice(None), [x])
        elif field.type == field.TYPE_DOUBLE:
            yield name, lambda x, field=field: setattr(message, field.name, x)
        elif field.message_type and field.is_repeated:
            yield from numbers(value[0], f"{name}[0].") if value else ()
        elif field.message_type:
            yield from numbers(value, f"{name}.")


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
def test_no_number_anywhere_may_be_nan_or_infinite(value):
    sound = random_market(0, storage=1)
    names = [name for name, _ in numbers(sound)]
    assert len(names) > 50
    for name in names:
        request = with_options(sound)
        dict(numbers(request))[name](value)
        assert any(fault.field.startswith(name) for fault in request_faults(request)), name


def test_all_faults_come_at_once():
    request = six_bus()
    request.case.lines[0].from_bus = request.case.loads[0].bus = "nowhere"
    request.bids.energy_offers[0].cost.linear, request.options.segments = math.nan, -1
    with pytest.raises(InvalidInputError) as raised:
        clear(request)
    assert [fault.field.split(".")[1].split("[")[0] for fault in raised.value.faults] == [
        "lines",
        "loads",
        "energy_offers",
        "segments",
    ]


def test_participation_of_zero_everywhere_is_refused():
    request = with_options(six_bus(), policy="POLICY_FIXED_PARTICIPATION")
    request.case.generators[0].participation = 0
    assert "'G1', 'G2', 'G3'" in str(*request_faults(request))


def test_an_option_from_a_newer_client_is_refused():
    request = six_bus()
    field_99_is_true = b"\x98\x06\x01"
    request.options.MergeFromString(field_99_is_true)
    (fault,) = request_faults(request)
    assert fault.field == "options" and "99" in str(fault)


def test_reactances_that_cancel_are_refused():
    request = six_bus()
    request.case.buses.add(id="7")
    for name, reactance_pu in (("plus", 0.1), ("minus", -0.1)):
        request.case.lines.add(id=name, from_bus="6", to_bus="7", reactance_pu=reactance_pu)
    assert "minus" in str(*request_faults(request))


def test_the_full_method_refuses_what_would_not_fit():
    with pytest.raises(InvalidInputError, match="METHOD_GENERATED"):
        clear(with_options(six_bus(), method="METHOD_FULL"), memory_limit_bytes=10_000)
