import math
import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from flexclear.faults import InvalidInputError
from flexclear.formats import ImportOptions, write_request
from flexclear.samples import six_bus
from flexclear.uncertainty import with_history, with_load_band, with_portfolios, without_portfolios
from flexclear.v1.bids_pb2 import Curve
from flexclear.v1.request_pb2 import ClearRequest
from tests.formats.helpers import faults, has_note, read, written

BOTH = {"P": ["VER1", "VER2"]}


def members(imported):
    return {each.id: list(each.ver_ids) for each in imported.request.case.portfolios}


def bids(imported):
    return {bid.ver_id: bid for bid in imported.request.bids.flexibility_bids}


@pytest.fixture
def chain():
    """Buses a to d, with a long line between b and c, and the island e. A plant at each."""
    request = ClearRequest()
    for bus, area in zip("acbde", "NSNNN", strict=True):
        request.case.buses.add(id=bus, area=area)
        request.case.vers.add(
            id=bus.upper(), bus=bus, lower_mw=[7], forecast_mw=[10], upper_mw=[14]
        )
        request.case.loads.add(id=f"L{bus}", bus=bus, demand_mw=[50])
    for ends, reactance_pu in (("ab", 0), ("bc", 0.5), ("cd", -0.02)):
        request.case.lines.add(id=ends, from_bus=ends[0], to_bus=ends[1], reactance_pu=reactance_pu)
    request.case.generators.add(id="P1", bus="a", max_mw=500)
    return request


def test_close_plants_are_grouped_within_islands(chain):
    assert members(with_portfolios(chain, 3)) == {"P1+": ["A", "B"], "P2": ["C", "D"]}
    assert members(with_portfolios(chain, 1)) == {"P1+": ["A", "C", "B", "D"]}
    assert has_note(with_portfolios(chain, 1), "in no portfolio: E.")
    assert members(with_portfolios(chain, "area")) == {
        "area N": ["A", "B", "D"],
        "area N/2": ["E"],
        "area S": ["C"],
    }
    assert not chain.case.portfolios


def test_plants_are_grouped_by_a_column_of_their_table(tmp_path, chain):
    write_request(chain, tmp_path / "r.json")
    table = written(tmp_path, "owners.csv", "Name,Owner\nA,Acme\nD,Acme\nB,\n")
    assert members(read(tmp_path / "r.json", vers=table, portfolios="owner")) == {
        "Acme": ["A", "D"]
    }
    assert "no table of plants has a column 'x'" in faults(tmp_path / "r.json", portfolios="x")[0]
    write_request(chain, tmp_path / "r")
    text = "id,bus,forecast_mw,lower_mw,upper_mw,Owner\nA,a,2,1,3,7\nB,b,2,1,3,7\n"
    written(tmp_path / "r", "vers.csv", text)
    assert members(read(tmp_path / "r", portfolios="owner")) == {"7": ["A", "B"]}


@pytest.mark.parametrize(("correlation", "factor"), [(0, 2), (1, 4), (0.5, math.sqrt(10))])
def test_bounds_follow_the_stated_correlation(chain, correlation, factor):
    grouped = with_portfolios(chain, 1, correlation=correlation)
    (portfolio,) = grouped.request.case.portfolios
    assert [*portfolio.lower_mw, *portfolio.upper_mw] == approx([40 - 3 * factor, 40 + 4 * factor])
    assert has_note(grouped, f"correlation of {correlation:g}")


def benefit(curve, mw):
    starts = [0, *(block.up_to_mw for block in curve.blocks[:-1])]
    pieces = zip(starts, [*starts[1:], math.inf], curve.blocks, strict=False)
    blocks = sum(block.price * max(min(mw, end) - start, 0) for start, end, block in pieces)
    return curve.constant + curve.linear * mw + curve.quadratic * mw**2 + blocks


STEPS = Curve(blocks=[{"up_to_mw": 4, "price": 9}, {"up_to_mw": 9, "price": 2}])
BENT = Curve(constant=1, linear=6, quadratic=-0.1)


@pytest.mark.parametrize(
    ("first", "second", "tolerance"),
    [
        (Curve(linear=3), BENT, 1e-9),
        (STEPS, STEPS, 1e-7),
        (STEPS, Curve(), 1e-7),
        (STEPS, BENT, 0.02),
    ],
)
def test_a_portfolio_bids_what_its_members_would_for_their_shares(first, second, tolerance):
    request = six_bus()
    for bid, curve in zip(request.bids.flexibility_bids, (first, second), strict=True):
        bid.up.CopyFrom(curve)
    grouped = with_portfolios(request, BOTH)
    alone = without_portfolios(grouped.request)
    assert not alone.request.case.portfolios
    for mw in (0, 3, 8, 17, 30):
        # The plants' upper bounds lie 16 and 14 MW above their forecasts.
        parts = {"VER1": mw * 16 / 30, "VER2": mw * 14 / 30}
        expected = benefit(first, parts["VER1"]) + benefit(second, parts["VER2"])
        assert benefit(bids(grouped)["P"].up, mw) == approx(0.9 * expected, abs=tolerance)
        kept = sum(benefit(bids(grouped)[ver].up, part) for ver, part in parts.items())
        assert kept == approx(0.1 * expected, abs=tolerance)
        shared = sum(benefit(bids(alone)[ver].up, part) for ver, part in parts.items())
        assert shared == approx(expected, abs=tolerance)


def test_bids_by_period_are_merged_by_period():
    request = six_bus()
    request.case.periods = 2
    request.bids.flexibility_bids[0].up_by_period.extend([Curve(linear=6), Curve(linear=21)])
    curves = bids(with_portfolios(request, BOTH))["P"].up_by_period
    assert [curve.linear for curve in curves] == approx([0.9 * 6, 0.9 * 14])


def test_a_portfolio_of_one_has_its_plants_bounds_and_bid():
    grouped = with_portfolios(six_bus(), {"P": ["VER1"]})
    (portfolio,) = grouped.request.case.portfolios
    assert [*portfolio.lower_mw, *portfolio.upper_mw] == approx([1, 32])
    assert bids(grouped)["P"].up == Curve(linear=5.1) and "VER1" not in bids(grouped)


def test_a_default_bid_reaches_portfolios_whether_new_or_not(tmp_path, chain):
    write_request(chain, tmp_path / "new.json")
    write_request(with_portfolios(chain, 1).request, tmp_path / "old.json")
    for imported in (
        read(tmp_path / "new.json", portfolios=1, ver_bid=10),
        read(tmp_path / "old.json", ver_bid=10),
    ):
        prices = {ver_id: bid.up.linear for ver_id, bid in bids(imported).items()}
        assert prices == approx({"P1+": 9, "E": 10} | dict.fromkeys("ABCD", 1))


def test_faulty_groups_and_bids_are_refused():
    request = six_bus()
    with pytest.raises(InvalidInputError, match=r"unknown member 'X'\n.*'VER1' is in 'P' already"):
        with_portfolios(request, {"P": ["VER1", "X"], "Q": ["VER1"]})
    request.bids.flexibility_bids[0].up.quadratic = 0.1
    with pytest.raises(InvalidInputError, match="the bid of 'VER1' is not concave"):
        with_portfolios(request, BOTH)


@pytest.mark.parametrize(
    "options",
    [
        *({"portfolios": by} for by in (0, "0", "-3", "2.5", "", True)),
        {"confidence": 95, "history": "h.csv"},
        {"confidence": 0.9},
        {"load_band": 2},
        {"load_zones": "area"},
        {"correlation": -0.1},
        {"time_zone": "CST"},
    ],
)
def test_wrong_options_are_refused_by_their_flag(options):
    with pytest.raises(InvalidInputError, match="--" + next(iter(options)).replace("_", "-")):
        ImportOptions(**options)


def test_each_area_or_the_system_gets_a_band(chain):
    chain.bids.demand_bids.add(load_id="Lb")
    banded = with_load_band(chain, 0.02)
    zones = {z.id: (list(z.load_ids), *z.down_mw, *z.up_mw) for z in banded.request.case.load_zones}
    assert zones == {"N": (["La", "Ld"], 2, 2), "S": (["Lc"], 1, 1)}
    assert has_note(banded, "in no zone: Lb, Le.")
    (zone,) = with_load_band(banded.request, 0.1, zones="system").request.case.load_zones
    assert (zone.id, zone.up_mw) == ("system", [15])
    wider = with_load_band(banded.request, 0.1).request.case.load_zones
    assert [(zone.id, *zone.up_mw) for zone in wider] == [("N", 10), ("S", 5)]


def history(rows, later_scale=1):
    """Independent normal errors, with standard deviations of 2, 1 and 5 MW."""
    draw = np.random.default_rng(1).standard_normal((3, rows))
    draw[:, rows * 3 // 4 :] *= later_scale
    columns = {}
    for name, mw, errors in zip(("VER1", "VER2", "system"), (16, 10, 250), draw, strict=True):
        columns[f"{name} forecast"] = mw
        columns[f"{name} actual"] = np.maximum(mw + errors * {16: 2, 10: 1, 250: 5}[mw], 0)
    return pd.DataFrame(columns, index=pd.date_range("2030-01-01", periods=rows, freq="5min"))


def coverage(imported):
    found = re.findall(r"([\d.]+)% for (\w+)", " ".join(imported.notes))
    return {kind: float(percent) for percent, kind in found}


@pytest.fixture
def grouped():
    return with_load_band(with_portfolios(six_bus(), BOTH).request, 0.1).request


def test_history_gives_bounds_at_the_stated_confidence(grouped):
    derived = with_history(grouped, history(4000), confidence=0.9)
    case = derived.request.case
    distances = [16 - case.vers[0].lower_mw[0], case.vers[1].upper_mw[0] - 10]
    distances += [case.portfolios[0].upper_mw[0] - 26, case.load_zones[0].down_mw[0]]
    assert distances == approx(1.645 * np.array([2, 1, math.sqrt(5), 5]), rel=0.06)
    held = coverage(derived)
    assert [held[kind] for kind in ("plants", "portfolios", "zones")] == approx([90] * 3, abs=2.5)
    assert 68 < held["all"] < 76


def test_plants_and_load_may_have_separate_histories(grouped):
    whole = history(200)
    apart = with_history(grouped, [whole.filter(like="VER"), whole.filter(like="system")])
    assert apart.request == with_history(grouped, whole).request
    assert not has_note(apart, "nothing on")


def test_a_history_file_is_read_again_once_it_changes(tmp_path, grouped):
    history(100).to_csv(path := tmp_path / "h.csv")
    assert with_history(grouped, path) == with_history(grouped, path)
    history(200).to_csv(path)
    assert has_note(with_history(grouped, path), "of the 200 times")


def test_later_rows_only_judge_the_bounds(grouped):
    calm, wild = (with_history(grouped, history(800, scale)) for scale in (1, 3))
    assert calm.request == wild.request
    assert coverage(calm)["plants"] > 90 and coverage(wild)["plants"] < 60
    grouped.case.start_time.FromJsonString("2030-01-01T02:00:00Z")
    early = with_history(grouped, history(800))
    assert has_note(early, "first 24 of the 800") and has_note(early, "needs 39 rows")


def test_bounds_widen_where_errors_did():
    forecast_mw = np.tile([2.0, 16], 1000)
    errors = np.random.default_rng(2).uniform(-0.25, 0.25, 2000) * forecast_mw
    long = {
        "period": range(2000),
        "id": "VER1",
        "forecast": forecast_mw,
        "actual": forecast_mw + errors,
    }
    request = six_bus()
    request.case.vers[0].forecast_mw[:] = [2, 16]
    derived = with_history(request, pd.DataFrame(long))
    assert derived.request.case.vers[0].upper_mw == approx([2.475, 19.8], rel=0.01)
    assert derived.request.case.vers[1] == request.case.vers[1] and has_note(derived, "on: VER2.")


def test_without_forecasts_the_last_actual_stands_in():
    steps = pd.DataFrame({"period": range(100), "VER1": np.tile([10, 13], 50)}).drop(range(40, 43))
    steps["VER1"] = steps["VER1"].astype(str).mask(steps["period"] == 7, "NaN")
    ver = with_history(six_bus(), steps).request.case.vers[0]
    assert (ver.lower_mw, ver.upper_mw) == ([13], [19])


def test_a_history_that_says_nothing_is_refused():
    with pytest.raises(InvalidInputError, match="too few rows"):
        with_history(six_bus(), history(8))
    with pytest.raises(InvalidInputError, match=r"no actual values.*accepted are.*VER1"):
        with_history(six_bus(), pd.DataFrame({"period": [0, 1], "Other": [1, 2]}))
