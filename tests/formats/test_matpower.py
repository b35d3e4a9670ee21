import csv
import gzip
import io
import math

import numpy as np
import pytest
from pytest import approx
from scipy.io import savemat

from flexclear_server.intake.validation import request_faults
from tests.formats.helpers import (
    TRIANGLE,
    dispatch,
    edited,
    faults,
    has_note,
    published,
    read,
    written,
)
from tests.shared import SHARED, needs_shared

REFERENCE = SHARED / "cases" / "matpower-dcopf.csv"
RESULTS = list(csv.DictReader(io.StringIO(REFERENCE.read_text()))) if REFERENCE.exists() else [None]


@pytest.fixture
def case(tmp_path):
    """Writes the triangle with some text replaced, and more statements after it."""
    return lambda *edits, then="": written(tmp_path, "t.m", edited(TRIANGLE, *edits) + then)


def loads_mw(imported):
    return {load.id: load.demand_mw[0] for load in imported.request.case.loads}


@needs_shared
@pytest.mark.parametrize("row", RESULTS, ids=lambda row: row and row["case"])
@pytest.mark.parametrize("method", ["METHOD_FULL", "METHOD_GENERATED"])
def test_matches_matpowers_own_dc_optimum(row, method):
    request = read(published(row["case"])).request
    request.options.method = method
    clearing = dispatch(request)
    period = clearing.periods[0]
    prices = [bus.lmp for bus in period.buses]
    found = {
        "objective_per_hour": clearing.objective,
        "generation_mw": sum(unit.mw for unit in period.generators),
        "lowest_lmp": min(prices),
        "highest_lmp": max(prices),
    }
    for name, value in found.items():
        # The reference has four decimals.
        assert value == approx(float(row[name]), rel=1e-5, abs=5.1e-5), name


def test_the_triangle_clears_as_worked_by_hand(case):
    # Line 10-70 carries (2·110 + 40 − G2) / 3, which is 80 MW when G2 gives 20.
    clearing = dispatch(read(case()).request)
    assert [unit.mw for unit in clearing.periods[0].generators] == approx([130, 20])
    assert clearing.objective == approx(5 + 1300 + 600)


def test_bus_numbers_are_labels_and_a_rating_of_zero_is_no_limit(case):
    network = read(case()).request.case
    assert [bus.id for bus in network.buses] == ["10", "20", "70"]
    assert [line.HasField("limit_mw") for line in network.lines] == [False, True, True]


def test_taps_shifts_and_negative_reactances_are_kept(case):
    line = read(
        case(("0.1  0  90  0  0  0  0", "-0.2  0  90  95  99  1.05  -7"))
    ).request.case.lines[1]
    assert (line.reactance_pu, line.tap_ratio, line.phase_shift_degrees) == (-0.2, 1.05, -7)
    assert (line.limit_mw, line.emergency_limit_mw) == (90, 99)


@pytest.mark.parametrize("reactance", ["0", "6e-10"])
def test_a_zero_reactance_is_a_tie_unless_replaced(case, reactance):
    path = case(("0.1  0  90", f"{reactance}  0  90"))
    imported = read(path)
    assert imported.request.case.lines[1].reactance_pu == 0
    assert has_note(imported, "No reactance", "L2")
    assert read(path, tie_reactance_pu=1e-5).request.case.lines[1].reactance_pu == 1e-5


def test_an_angle_limit_tighter_than_the_rating_limits_the_flow(case):
    lines = read(
        case(("1  -360  360", "1  -3  3"), ("1  -360  360", "1  -2  40"))
    ).request.case.lines
    assert lines[0].limit_mw == approx(100 * math.radians(3) / 0.1)
    assert (lines[1].limit_mw, lines[1].forward_limit_mw) == (90, [])
    assert lines[1].reverse_limit_mw == approx([100 * math.radians(2) / 0.1])


def test_costs_stay_with_their_units_when_rows_are_out_of_service(case):
    imported = read(case(("100  1  200", "100  0  200"), ("0  0  1  -360", "0  0  0  -360")))
    (offer,) = imported.request.bids.energy_offers
    assert (offer.resource_id, offer.cost.linear) == ("G2", 30)
    assert [line.id for line in imported.request.case.lines] == ["L2", "L3"]
    assert has_note(imported, "out of service", "G1")


def test_an_isolated_bus_takes_its_lines_units_and_load_along(case):
    network = read(case(("20  2  40", "20  4  40"))).request.case
    assert [item.id for item in (*network.lines, *network.generators, *network.loads)] == [
        *("L3", "G1", "D70")
    ]


def test_shunt_conductance_is_load(case):
    assert loads_mw(read(case(("110  0  0", "110  0  1.5"))))["D70"] == 111.5


@pytest.mark.parametrize(
    ("cost", "served_mw", "objective"),
    [
        # The benefit 20·x − 0.25·x² meets the price of 10 at 20 MW.
        ("2  0  0  3  0.25  20  7  0  0  0", 20, 5 + 10 * 170 + 7 - 300),
        # The first 12 MW are worth 25 each, and the rest 4.
        ("1  0  0  3  -30  -372  -12  -300  0  0", 12, 5 + 10 * 162 - 300),
    ],
)
def test_a_dispatchable_load_keeps_the_signs_of_its_cost(case, cost, served_mw, objective):
    path = case(("1  100  0;", "1  0  -30;"), ("2  0  0  3  0  30  0  0  0  0", cost))
    request = read(path).request
    request.options.ignore_line_limits = True
    clearing = dispatch(request)
    assert clearing.periods[0].loads[-1].mw == approx(served_mw, abs=1e-2)
    assert clearing.objective == approx(objective)


def test_piecewise_and_polynomial_costs_mix(case):
    path = case(("2  0  0  3  0  30  0  0  0  0", "1  0  0  3  5  300  15  500  100  3050"))
    assert dispatch(read(path).request).objective == approx(1305 + 500 + 5 * 30)


def test_a_concave_offer_is_refused_by_its_row(case):
    imported = read(case(("2  0  0  3  0  30  0  0  0  0", "1  0  0  3  0  0  10  500  100  900")))
    (fault,) = map(imported.locate, request_faults(imported.request))
    assert "line 20, gencost row 2" in fault.field and "G2" in fault.description


def test_gaps_are_reported(case):
    imported = read(case(("200  10", "Inf  10"), then="mpc.gencost = [];\nmpc.gizmo = [10 70];"))
    assert imported.request.case.generators[0].max_mw == 2 * (10 + 100 + 150)
    for words in ("Infinite limits", "no gencost", "No offer", "gizmo", "No ramp rate", "no VER"):
        assert has_note(imported, words)


def test_ramp_rates_come_from_the_file_or_else_the_option(case):
    path = case(("200  10", "200  10  0 0 0 0 0 0  0  25"), ("100  0;", "100  0  0 0 0 0 0 0 0 0;"))
    units = read(path, ramp_percent=2).request.case.generators
    assert [unit.ramp_down_mw_per_minute for unit in units] == [2.5, 2]


@pytest.mark.parametrize(
    ("statements", "mw"),
    [
        ("define_constants; mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD QD]) / 1e3;", 0.11),
        ("[a, b, c, d, e, f, ...\n P] = idx_bus;\nmpc.bus(end, P) = -2^2 + 2^-1 * 4;", -2),
        ("pf = 0.6; mpc.bus(2:3, 3) = mpc.bus(2:3, 3) * sin(acos(pf)); % it's 0.8", 88),
        ("mpc.bus(mpc.bus(:, 1) > 50, 3) = 7;", 7),
        ("mpc.bus(:, 3) = [1 - 2, 3 -4]';", -4),
        (
            "if 0\n if 1, f(1); end\n for k = 1:2, end\nelseif 1, mpc.bus(3, 3) = 5; else x; end",
            5,
        ),
        ("%{\nmpc.bus(3, 3) = 1;\n%}\nmpc.bus_name = {'a } % b'; 'it''s'}';", 110),
        ("return\nmpc.bus(3, 3) = 1;", 110),
    ],
)
def test_statements_after_the_matrices_apply(case, statements, mw):
    assert loads_mw(read(case(then=statements)))["D70"] == approx(mw)


def test_expressions_and_comments_in_a_matrix(case):
    path = case(("40 ", "50/3 "), ("110 ", "12 / sqrt(9) ...\n"), ("    70", "% 5 1 9;\n 70"))
    assert loads_mw(read(path)) == approx({"D20": 50 / 3, "D70": 4})


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("system('touch x');", "'system' is not known, and a case file is never run"),
        ("mpc = scale_load(2, mpc);", "'scale_load' is not known"),
        ("for k = 1:3, mpc.bus(k, 3) = 0; end", "'for' is not known"),
        ("mpc.gen(2, :) = [];", "the two sides differ in size"),
        ("mpc.bus(4, 3) = 1;", "an index is not a whole number from 1 to 3"),
        ("x = 1:1e12;", "only short ranges"),
        ("x = Inf:1;", "only short ranges"),
        ("x = " + "(" * 5000, "this is nested too deeply"),
        ("x = [1 2", "this [ is never closed"),
        ("if 1", "an if has no end"),
    ],
    ids=lambda text: text[:20],
)
def test_any_other_statement_is_refused_by_its_line(case, statement, cause):
    (fault,) = faults(case(then=statement))
    assert fault.startswith(f"t.m, line 22: {cause}")


def test_all_faults_come_at_once_with_their_lines(case):
    path = case(("10  70  0", "10  71  0"), ("2  0  0  3  0  30  0  0", "2  0  0  4  1  0  30  0"))
    assert faults(path) == [
        "t.m, line 16, branch row 3: bus 71 is not in the bus matrix",
        "t.m, line 20, gencost row 2: the cost of G2 is a polynomial of a degree above 2",
    ]
    assert faults(case(("2  40   0", "2  40"))) == [
        "t.m, line 6: this row has 12 numbers, the first 13"
    ]


def test_a_purely_three_phase_case_is_refused_as_such(case):
    assert faults(case(then="mpc.bus = []; mpc.bus3p = [1 3];")) == [
        "t.m: has an empty bus matrix; three-phase networks are not read"
    ]


def test_version_1_and_other_encodings_give_the_same(case, tmp_path):
    expected = read(case()).request
    old = edited(TRIANGLE, ("mpc = ", "[baseMVA, bus, gen, branch, areas, gencost] = "))
    for content in (
        old.replace("mpc.", "").encode(),
        TRIANGLE.replace("mpc", "grid").replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(("% Réseau\n" + TRIANGLE).encode("cp1252")),
    ):
        assert read(written(tmp_path, "t.m", content)).request == expected


@pytest.mark.parametrize("nested", [True, False])
def test_a_mat_file(tmp_path, nested):
    fields = {
        "baseMVA": 100,
        "bus": np.array([[1, 3, 0, 0, 0], [2, 1, 60, 0, 0]], dtype=np.uint8),
        "gen": [[1, 0, 0, 0, 0, 1, 100, 1, 90, 0]],
        "branch": [[1, 2, 0, 0.1, 0, 70, 0, 0, 0, 0, 1]],
        "gencost": [[2, 0, 0, 2, 12.5, 3]],
        "genfuel": np.array([["wind"]], dtype=object),
    }
    savemat(tmp_path / "t.mat", {"mpc": fields} if nested else fields, do_compression=nested)
    assert dispatch(read(tmp_path / "t.mat").request).objective == approx(753)
    assert read(tmp_path / "t.mat", mark_vers=["wind"]).request.case.vers[0].id == "G1"
    cut = written(tmp_path, "cut.mat", (tmp_path / "t.mat").read_bytes()[:-30])
    assert faults(cut)[0].startswith("cut.mat: is a damaged MAT-file")


def test_a_mat_file_without_a_case_says_what_it_holds(tmp_path):
    savemat(tmp_path / "t.mat", {"bus_soln": np.zeros((2, 2))})
    assert faults(tmp_path / "t.mat") == [
        "t.mat: is no MATPOWER case: it has no bus matrix, only bus_soln"
    ]


def test_a_mat_file_that_crashes_scipy_is_refused(tmp_path):
    savemat(tmp_path / "t.mat", {"bus": np.zeros((2, 2))})
    content = bytearray((tmp_path / "t.mat").read_bytes())
    # The type code of the matrix's numbers.
    content[-40] = 0
    (fault,) = faults(written(tmp_path, "t.mat", bytes(content)))
    assert fault.startswith("t.mat: is a damaged MAT-file")


def test_a_mat_file_that_unpacks_past_the_limit_is_refused(tmp_path):
    savemat(tmp_path / "t.mat", {"bus": np.zeros(9_000_000)}, do_compression=True)
    assert faults(tmp_path / "t.mat") == ["t.mat: is larger than the limit of 64 MiB once unpacked"]


@pytest.mark.parametrize(
    "name", ["case4gs", "case59", "case533mt_hi", "case3375wp", "case_RTS_GMLC", "case70da"]
)
def test_awkward_published_cases_are_valid(name):
    assert request_faults(read(published(name)).request) == []
