"""Bad input is refused with every fault, by field and id."""
# ruff: noqa: E501 (a row of the table of faults reads best on one line)

import math

import pytest
from google.protobuf import json_format

from flexclear.faults import InvalidInputError
from flexclear.samples import six_bus
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.engine import clear
from flexclear_server.intake.validation import request_faults
from tests.engine.features import curves_by_period, flowgates, link, portfolio, reserves, zone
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


def fleet(*ver_ids, **fields):
    return {"id": "P", "ver_ids": ver_ids, "lower_mw": [5], "upper_mw": [50], **fields}


def town(*load_ids, **fields):
    return {"id": "Z", "load_ids": load_ids, **fields}


def cable(**fields):
    return [{"id": "D", "from_bus": "1", "to_bus": "5", "min_mw": [-5], "max_mw": [5], **fields}]


def cut(*line_ids, **fields):
    return [{"id": "I", "terms": [{"line_id": name} for name in line_ids], **fields}]


def spin(**fields):
    return [{"id": "R", "required_mw": [5], **fields}]


def reserve(curve):
    return [{"resource_id": "G1", "up": curve}]


@pytest.mark.parametrize(
    ("path", "value", "field", "words"),
    [
        ("case.lines.1.to_bus", "9", "case.lines[1].to_bus", ["'1-4'", "'9'"]),
        ("case.lines.1.id", "1-2", "case.lines[1].id", ["'1-2'", "twice"]),
        ("case.lines.1.reactance_pu", 1e10, "case.lines[1].reactance_pu", ["'1-4'", "1e+10"]),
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
        ("case.portfolios", [fleet("VER1", "X")], "case.portfolios[0].ver_ids", ["'P'", "'X'"]),
        ("case.portfolios", [fleet("VER1", "VER1")], "case.portfolios[0].ver_ids", ["'P'", "'VER1'"]),
        ("case.portfolios", [fleet()], "case.portfolios[0].ver_ids", ["'P'", "at least one"]),
        ("case.portfolios", [fleet("VER1", id="G1")], "case.portfolios[0].id", ["'G1'", "twice"]),
        ("case.portfolios", [fleet("VER1"), fleet("VER1", id="Q")], "case.portfolios[1].ver_ids", ["'Q'", "already"]),
        ("case.portfolios", [fleet("VER1", lower_mw=[17])], "case.portfolios[0].lower_mw", ["'P'", "16 MW"]),
        ("case.portfolios", [fleet("VER1", upper_mw=[15])], "case.portfolios[0].upper_mw", ["'P'", "16 MW"]),
        ("case.load_zones", [town("X")], "case.load_zones[0].load_ids", ["'Z'", "'X'"]),
        ("case.load_zones", [town("L5", up_mw=[-1])], "case.load_zones[0].up_mw[0]", ["'Z'"]),
        ("case.load_zones", [town("L5"), town("L5", id="Y")], "case.load_zones[1].load_ids", ["'Y'", "'L5'"]),
        ("case.dc_links", cable(to_bus="9"), "case.dc_links[0].to_bus", ["'D'", "'9'"]),
        ("case.dc_links", cable(min_mw=[6]), "case.dc_links[0].min_mw", ["'D'", "above"]),
        ("case.dc_links", cable(loss_share=-0.1), "case.dc_links[0].reverse_loss_share", ["gain"]),
        ("case.dc_links", cable(price=[-1]), "case.dc_links[0].reverse_price", ["'D'", "earn"]),
        ("case.interfaces", cut("X"), "case.interfaces[0].terms[0].line_id", ["'I'", "'X'"]),
        ("case.interfaces", cut("1-2", id="1-4"), "case.interfaces[0].id", ["'1-4'", "twice"]),
        ("case.interfaces", cut("1-2", forward_limit_mw=[3], reverse_limit_mw=[-4]), "case.interfaces[0].forward_limit_mw", ["'I'", "cross"]),
        ("case.lines.1.reverse_limit_mw", [-500], "case.lines[1].forward_limit_mw", ["'1-4'", "cross"]),
        ("case.reserve_products", spin(resource_ids=["VER1"]), "case.reserve_products[0].resource_ids", ["'R'", "'VER1'"]),
        ("bids.reserve_offers", reserve(blocks(9, 8)), "bids.reserve_offers[0].up.blocks[1].price", ["'G1'", "convex"]),
        ("bids.reserve_offers", reserve({"linear": -1}), "bids.reserve_offers[0].up.linear", ["'G1'", "negative"]),
        ("bids.product_offers", [{"product_id": "R", "resource_id": "G1"}], "bids.product_offers[0].product_id", ["'R'"]),
        ("bids.energy_offers.0.cost_by_period", [{}, {}], f"{COST}_by_period", ["'G1'", "2 values"]),
        ("options.max_gain", 0.9, "options.max_gain", ["0.9"]),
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


def test_portfolios_and_zones_are_checked_against_islands_bids_and_demand():
    request = random_market(0, islands=2)
    case = request.case
    case.portfolios.add(id="P", ver_ids=["Wa0", "Wb0"], lower_mw=[0], upper_mw=[500])
    bidding, firm, idle, abroad = (case.loads[index].id for index in (0, 1, 2, 5))
    case.loads[2].demand_mw[0] = 0
    for name, load_ids in (("X", [bidding]), ("Y", [firm, abroad]), ("Z", [idle])):
        case.load_zones.add(id=name, load_ids=load_ids)
    expected = [
        ("case.portfolios[0].ver_ids", "portfolio 'P': VER 'Wb0' is in another island"),
        ("case.load_zones[0].load_ids", f"load zone 'X': load '{bidding}' has a demand bid"),
        ("case.load_zones[1].load_ids", f"load zone 'Y': load '{abroad}' is in another island"),
        ("case.load_zones[2].load_ids", "load zone 'Z': its loads have no demand"),
    ]
    for fault, (field, words) in zip(request_faults(request), expected, strict=True):
        assert fault.field == field and words in str(fault)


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
    features = [portfolio, zone, link, flowgates, reserves, curves_by_period]
    sound = random_market(0, storage=1, features=features)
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
