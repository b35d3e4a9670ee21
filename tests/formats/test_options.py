"""Each import option either changes the request, or is refused with what to do."""

import re
from dataclasses import fields

import pytest
from typer.testing import CliRunner

import flexclear
from flexclear.faults import InvalidInputError
from flexclear.formats import ImportOptions, write_request
from flexclear.samples import six_bus
from flexclear_cli import app
from tests.formats.helpers import TRIANGLE, edited, faults, read, written
from tests.formats.test_matpower_extensions import RESERVES

# A case in which each option finds something to act on: with a tie, three ratings and reserves.
OPEN_CASE = edited(TRIANGLE, ("20  0  0.1", "20  0  0"), ("80  0  0", "80  85  95")) + RESERVES
HISTORY = "period,id,forecast_mw,actual_mw\n" + "".join(
    f"{n},{item},50,{40 + n}\n" for n in range(20) for item in ("N", "S", "zone system")
)
TABLES = {
    "loads.csv": "id,demand_mw\nD20,10",
    "dated.csv": "time,D20\n01/02/2030 00:00,10",
    "comma.csv": "id;demand_mw\nD20;1,250",
    "offers.csv": "id,cost_linear,ramp_mw_per_minute\nG1,3,1\nG2,4,1",
    "plants.csv": "id,bus,forecast_mw\nN,20,10\nS,70,10",
    "bounded.csv": "id,bus,forecast_mw,lower_mw,upper_mw,up_linear\nN,20,10,5,15,1",
    "russian.csv": "id,bus,forecast_mw\nЮг,20,10".encode("cp1251"),
    "unicode.csv": "id,bus,forecast_mw\nЮг,20,10",
    "history.csv": HISTORY,
    "open.m": OPEN_CASE,
    "plain.m": TRIANGLE,
}
PLANTS = {"vers": "plants.csv"}
# By option: a value, the other options with which it takes effect, and those with which it does
# not in the plain case. None stands there for an option that always takes effect.
OPTIONS = {
    "loads": ("loads.csv", {}, None),
    "load_mw": (99, {}, None),
    "start_time": ("2030-01-01", {}, None),
    "periods": (2, {}, None),
    "interval_minutes": (5, {}, None),
    "response_minutes": (5, {}, None),
    "ramp_percent": (1, {}, {"offers": "offers.csv"}),
    "tie_reactance_pu": (1e-4, {}, {}),
    "offers": ("offers.csv", {}, None),
    "rating": ("C", {}, None),
    "emergency_rating": ("B", {}, {}),
    "reserves": (True, {}, {}),
    "vers": ("plants.csv", {}, None),
    "mark_vers": (["G2"], {}, None),
    "ver_share": (0.1, {}, None),
    "ver_count": (1, {"ver_share": 0.1}, PLANTS),
    "seed": (7, {"ver_share": 0.1}, PLANTS),
    "ver_band": (0.1, PLANTS, {"vers": "bounded.csv"}),
    "ver_bid": (2, PLANTS, {"vers": "bounded.csv"}),
    "portfolios": (1, PLANTS, {"vers": "bounded.csv"}),
    "correlation": (
        0.9,
        PLANTS | {"portfolios": 1},
        PLANTS | {"portfolios": 1, "history": "history.csv"},
    ),
    "load_band": (0.1, {}, PLANTS | {"load_zones": "system", "history": "history.csv"}),
    "load_zones": ("area", {"load_band": 0.1}, {}),
    "history": ("history.csv", PLANTS, None),
    "confidence": (0.5, PLANTS | {"history": "history.csv"}, PLANTS | {"history": []}),
    "time_zone": ("Asia/Tokyo", {"start_time": "2030-01-01"}, {"start_time": "2030-01-01T00:00Z"}),
    "date_order": ("dmy", {"loads": "dated.csv"}, {"loads": "loads.csv"}),
    "encoding": ("cp1251", {"vers": "russian.csv"}, None),
    "decimal": ("comma", {"loads": "comma.csv"}, {}),
}
FILLING_GAPS = ("ramp_percent", "tie_reactance_pu", "ver_band", "load_band", "date_order")


@pytest.fixture(autouse=True)
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in TABLES.items():
        written(tmp_path, name, text)


def outcome(call, *arguments, **options):
    """The request, or else the faults."""
    try:
        return call(*arguments, **options).request
    except InvalidInputError as error:
        return error.faults


def run(*arguments):
    return CliRunner().invoke(app, list(arguments))


@pytest.mark.parametrize("name", [field.name for field in fields(ImportOptions)])
def test_an_option_takes_effect_or_is_refused(name):
    value, with_effect, without_effect = OPTIONS[name]
    request = read("open.m", **with_effect, **{name: value}).request
    assert request != outcome(read, "open.m", **with_effect)
    if name in FILLING_GAPS:
        imported = read("plain.m", **without_effect, **{name: value})
        assert imported.request == read("plain.m", **without_effect).request
        assert f"--{name.replace('_', '-')} has no effect" in " ".join(imported.notes)
    elif without_effect is not None:
        (fault,) = outcome(read, "plain.m", **without_effect, **{name: value})
        assert fault.field == "--" + name.replace("_", "-")
        assert re.match(r"has no effect.*; \w|needs --", fault.description)


@pytest.mark.parametrize("name", OPTIONS)
def test_an_option_on_its_own_changes_a_market_or_is_refused(name):
    market = flexclear.Market.read("open.m")
    before = market.request
    try:
        market.adjust(**{name: OPTIONS[name][0]})
    except InvalidInputError as error:
        (fault,) = error.faults
        assert fault.field in (name, "history.csv, row 1") and "--" not in fault.description
    else:
        assert market.request != before or "has no effect" in " ".join(market.notes)


@pytest.mark.parametrize("target", ["r.json", "r.xlsx", "tables"])
def test_a_request_has_no_ratings_or_reserves_to_choose_from(tmp_path, target):
    write_request(six_bus(), tmp_path / target)
    found = faults(tmp_path / target, rating="C", emergency_rating="A", reserves=True)
    names = [fault.partition(": has no effect")[0] for fault in found]
    assert names == ["--rating", "--emergency-rating", "--reserves"]


def test_a_code_page_does_not_pass_for_unicode():
    (fault,) = outcome(
        flexclear.Market.read("plain.m").adjust, vers="unicode.csv", encoding="cp866"
    )
    assert fault.field == "encoding"


def test_the_order_of_dates_holds_for_the_start_time():
    case = read("plain.m", start_time="01/02/2030", date_order="dmy").request.case
    assert case.start_time.ToJsonString() == "2030-02-01T00:00:00Z"


def test_a_history_that_was_read_before_still_needs_its_time_zone(tmp_path):
    rows = (f"2030-01-01 {hour}:00,50,{40 + hour}" for hour in range(10, 24))
    written(tmp_path, "timed.csv", "\n".join(["time,N forecast,N actual", *rows]))
    options = PLANTS | {"history": "timed.csv", "time_zone": "Asia/Tokyo"}
    assert read("plain.m", **options).request == read("plain.m", **options).request


def test_a_flag_may_be_meant_for_the_actuals_of_a_replay(tmp_path):
    written(tmp_path, "actuals.csv", "time,other\n01/02/2030,1")
    flags = "plain.m", "--vers", "plants.csv", "--date-order", "dmy"
    assert "--date-order has no effect" in run("validate", *flags).stderr
    assert "error: actuals.csv" in run("replay", *flags, "--actuals", "actuals.csv").stderr


def test_segments_need_the_objective_lp_unless_they_are_kept_for_later():
    flags = "plain.m", "--segments", "4"
    assert "--segments: has no effect unless" in run("clear", *flags).stderr
    assert run("validate", *flags, "--objective", "lp").exit_code == 0
    assert '"segments": 4' in run("import", *flags).stdout
    with pytest.raises(InvalidInputError, match="segments: has no effect"):
        flexclear.clear("plain.m", segments=4)
