import math
import threading

import grpc
import pytest

from flexclear import InvalidInputError, ServiceError
from flexclear.samples import six_bus
from flexclear.studies import sweep
from tests.featured_market import featured
from tests.shared import needs_shared, read_shared, shared_cases
from tests.studies.in_process import InProcess


def test_a_higher_bid_wins_range_from_the_other_ver():
    study = sweep(InProcess(), six_bus(), "up-bid", [4, 7], ids=["VER1"])
    assert list(study.totals["up_bid"]) == [4, 7]
    assert list(study.vers["id"]) == ["VER1", "VER2"] * 2
    assert list(study.vers["up_mw"]) == pytest.approx([4, 14, 16, 7])
    # An award inside its bounds is priced at its bid.
    assert list(study.vers["up_price"])[::3] == pytest.approx([4, 6], abs=0.005)


@pytest.mark.parametrize(
    ("parameter", "value", "ids", "read", "expected"),
    [
        ("down-bid", 2, [], lambda r: [b.down.linear for b in r.bids.flexibility_bids], [2, 2]),
        ("up-bid-quadratic", -1, ["VER2"], lambda r: r.bids.flexibility_bids[1].up.quadratic, -1),
        ("energy-offer", 3, ["VER1"], lambda r: r.bids.energy_offers[3].cost.linear, 3),
        ("demand-bid", 9, ["L4"], lambda r: r.bids.demand_bids[0].benefit.linear, 9),
        ("ramp-scale", 2, ["G1"], lambda r: r.case.generators[0].ramp_down_mw_per_minute, 0.4),
        ("ramp-scale", 2, ["G1"], lambda r: r.case.generators[1].ramp_up_mw_per_minute, 0.1),
        ("error-scale", 0.5, [], lambda r: [ver.upper_mw[0] for ver in r.case.vers], [24, 17]),
        ("error-scale", 2, ["VER1"], lambda r: [ver.lower_mw[0] for ver in r.case.vers], [0, 2]),
    ],
)
def test_each_parameter_changes_what_it_says(parameter, value, ids, read, expected):
    client, request = InProcess(), six_bus()
    sweep(client, request, parameter, [value], ids=ids)
    assert read(client.requests[0]) == pytest.approx(expected)
    assert request == six_bus()


def test_a_constant_bound_is_scaled_around_each_periods_forecast():
    client, request = InProcess(), six_bus()
    request.case.periods, request.case.vers[0].forecast_mw[:] = 2, [16, 20]
    sweep(client, request, "error-scale", [0.5])
    assert client.requests[0].case.vers[0].upper_mw == [24, 26]


def swept(request, parameter, value, ids=()):
    client = InProcess()
    study = sweep(client, request, parameter, [value], ids=ids)
    assert list(study.totals["status"]) == ["STATUS_OPTIMAL"]
    return client.requests[0]


def test_members_keep_their_bids_unless_they_are_named():
    def bids(request):
        return {bid.ver_id: bid.up.linear for bid in request.bids.flexibility_bids}

    assert bids(swept(featured(), "up-bid", 2)) == bids(featured()) | {"P": 2, "VER3": 2}
    assert bids(swept(featured(), "up-bid", 2, ["VER1"])) == bids(featured()) | {"VER1": 2}


def test_errors_of_portfolios_and_zones_are_scaled_too():
    request = featured()
    request.case.periods, request.case.vers[0].forecast_mw[:] = 2, [16, 20]
    case = swept(request, "error-scale", 0.5).case
    assert (case.portfolios[0].lower_mw, case.portfolios[0].upper_mw) == ([18, 20], [36, 38])
    assert (case.load_zones[0].down_mw, case.load_zones[0].up_mw) == ([1.5], [2])
    case = swept(request, "error-scale", 0, ["Z"]).case
    assert case.load_zones[0].up_mw == [0] and case.portfolios == request.case.portfolios


def test_an_offer_by_period_changes_in_every_period():
    request = six_bus()
    request.case.periods, offer = 2, request.bids.energy_offers[0]
    offer.cost_by_period.extend([offer.cost, offer.cost])
    offer.ClearField("cost")
    changed = swept(request, "energy-offer", 11, ["G1"]).bids.energy_offers[0]
    assert [curve.linear for curve in changed.cost_by_period] == [11, 11]
    offer.cost_by_period[1].blocks.add(up_to_mw=20, price=18)
    with pytest.raises(InvalidInputError, match="cost_by_period: 'G1' bids in blocks"):
        swept(request, "energy-offer", 11, ["G1"])


@pytest.mark.parametrize(
    ("parameter", "values", "options", "field", "words"),
    [
        ("bid", [1], {}, "parameter", "none of up-bid"),
        ("up-bid", [], {}, "values", "1 to 10,000"),
        ("up-bid", [math.nan], {}, "values", "finite"),
        ("ramp-scale", [1, -1], {}, "values", "at least 0"),
        ("up-bid-quadratic", [1], {}, "values", "at most 0"),
        ("up-bid", [1], {"ids": ["G1"]}, "ids", "no VER or portfolio 'G1'"),
        ("up-bid", [1], {"ids": "VER1"}, "ids", "not one string"),
        ("energy-offer", [1], {}, "ids", "name the generator"),
        ("energy-offer", [1], {"ids": ["G3"]}, "bids.energy_offers[2].cost", "'G3' bids in blocks"),
        ("up-bid", [1], {"parallel": 0}, "parallel", "at least 1"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_clearing(parameter, values, options, field, words):
    client, request = InProcess(), six_bus()
    request.bids.energy_offers[2].cost.blocks.add(up_to_mw=20, price=18)
    with pytest.raises(InvalidInputError) as caught:
        sweep(client, request, parameter, values, **options)
    [fault] = caught.value.faults
    assert fault.field == field and words in fault.description
    assert not client.requests


def test_clearings_are_at_the_server_together():
    together = threading.Barrier(3)
    study = sweep(InProcess(lambda _: together.wait(120)), six_bus(), "up-bid", [1, 2, 3])
    assert list(study.totals["status"]) == ["STATUS_OPTIMAL"] * 3


def test_a_full_queue_is_waited_for_and_a_lost_clearing_costs_only_its_row():
    refusals = [ServiceError(grpc.StatusCode.RESOURCE_EXHAUSTED, "full", 0.001)] * 2

    def before(request):
        if refusals:
            raise refusals.pop()
        if request.bids.flexibility_bids[0].up.linear == 2:
            raise ServiceError(grpc.StatusCode.UNAVAILABLE, "gone")

    totals = sweep(InProcess(before), six_bus(), "up-bid", [1, 2, 3], parallel=1).totals
    assert list(totals["status"]) == ["STATUS_OPTIMAL", "ERROR", "STATUS_OPTIMAL"]
    assert totals["message"][1] == "UNAVAILABLE: gone"


def test_a_request_that_is_always_refused_raises():
    request = six_bus()
    request.case.loads[0].bus = "nowhere"
    with pytest.raises(InvalidInputError, match="nowhere"):
        sweep(InProcess(), request, "up-bid", [1, 2])


def test_an_interrupt_ends_the_clearings_that_have_not_begun():
    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    client = InProcess()
    with pytest.raises(KeyboardInterrupt):
        sweep(client, six_bus(), "up-bid", range(1000), parallel=2, on_progress=interrupt)
    assert len(client.requests) < 500


@needs_shared
def test_a_sweep_of_the_quadratic_bid_makes_the_requests_of_table_xii():
    first, last = (read_shared(path) for path in shared_cases("paper/table12-a[14]0.json"))
    bids = [bid for bid in last.bids.flexibility_bids if bid not in first.bids.flexibility_bids]
    client = InProcess()
    sweep(client, first, "up-bid-quadratic", [bids[0].up.quadratic], ids=[b.ver_id for b in bids])
    assert client.requests[0].bids == last.bids
