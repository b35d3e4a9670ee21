"""What changes MATPOWER's DC optimum beyond its four matrices. Each value is worked by hand.

In the triangle, line 10-70 carries (260 − G2) / 3 MW, G1 costs 5 + 10 a MW, and G2 costs 30 a MW.
"""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.io import savemat

from flexclear_server.intake.validation import request_faults
from tests.formats.helpers import TRIANGLE, dispatch, edited, faults, has_note, read, written
from tests.shared import SHARED, needs_shared

RESERVES = """
mpc.reserves.zones = [1 1];
mpc.reserves.req = 60;
mpc.reserves.cost = [1; 4];
mpc.reserves.qty = [45; 100];
"""


@pytest.fixture
def case(tmp_path):
    return lambda then="", *edits: written(tmp_path, "t.m", edited(TRIANGLE, *edits) + then)


def cost(path, **options):
    return dispatch(read(path, **options).request).objective


def cost_with(second_mw, extra_mw=0):
    return 5 + 10 * (150 + extra_mw - second_mw) + 30 * second_mw


def dc_line(ends="10 70", limits="0 9", losses="0 0"):
    return f"mpc.dcline = [{ends} 1 0 0 0 0 1 1 {limits} 0 0 0 0 {losses}];\n"


@pytest.mark.parametrize(
    ("edit", "angle_degrees"),
    [
        (("80  0  0  0  0  1  -360  360", "80  0  0  0  0  1  -360  4"), 4),
        (
            (
                "10  70  0  0.1  0  80  0  0  0  0  1  -360",
                "70  10  0  0.1  0  0  0  0  0  0  1  -4",
            ),
            4,
        ),
    ],
)
def test_a_one_sided_angle_limit(case, edit, angle_degrees):
    assert cost(case("", edit)) == approx(cost_with(260 - 3000 * math.radians(angle_degrees)))


def test_an_angle_limit_counts_from_the_phase_shift_and_keeps_the_sign_of_the_reactance(case):
    path = case("", ("0.1  0  80  0  0  0  0  1  -360  360", "-0.1  0  0  0  0  2  5  1  0  360"))
    line = read(path).request.case.lines[2]
    assert (line.forward_limit_mw, line.reverse_limit_mw) == (approx([500 * math.radians(5)]), [])


def test_a_huge_rating_or_capacity_is_no_limit(case):
    path = case("", ("0  80", "0  1e10"), ("0  90", "0  1e99"), ("200  10", "1e20  10"))
    assert cost(path) == approx(cost_with(0))


@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        # Each MW that the link delivers spares 2 MW of G2.
        (dc_line() + "mpc = toggle_dcline(mpc, 'on');", cost_with(2)),
        (dc_line() + "mpc = toggle_dcline(mpc, 'off');", cost_with(20)),
        (dc_line(losses="1 0.1") + "mpc.dclinecost = [2 0 0 2 3 0];", cost_with(5.8, 1.9) + 27),
        # In reverse, bus 10 gives 9 MW at most, and bus 70 gets (9 − 1) / 0.9 of them.
        (dc_line("70 10", "-9 0", "1 0.1"), cost_with(20 - 16 / 0.9, 9 - 8 / 0.9)),
    ],
)
def test_dc_lines(case, statements, expected):
    assert cost(case(statements)) == approx(expected)


def test_an_interface_limits_a_signed_sum_of_flows(case):
    # All that G1 gives leaves by lines 1 and 3, which the map counts backwards.
    assert cost(case("mpc.if.map = [4 -1; 4 -3];\nmpc.if.lims = [4 -100 Inf];")) == approx(
        cost_with(50)
    )


def test_reserves_count_when_they_are_switched_on_or_asked_for(case):
    expected = cost_with(20) + 45 * 1 + 15 * 4
    assert cost(case(RESERVES + "mpc = toggle_reserves(mpc, 'on');")) == approx(expected)
    assert cost(case(RESERVES), reserves=True) == approx(expected)
    imported = read(case(RESERVES))
    assert not imported.request.case.reserve_products and has_note(imported, "--reserves")


def test_the_inner_structs_of_a_mat_file(tmp_path):
    fields = {
        "baseMVA": 100,
        "bus": [[1, 3, 0, 0, 0], [2, 1, 60, 0, 0]],
        "gen": [[1, 0, 0, 0, 0, 1, 100, 1, 90, 0]],
        "branch": [[1, 2, 0, 0.1, 0, 70, 0, 0, 0, 0, 1]],
        "if": {"map": np.array([[1, 1]]), "lims": np.array([[1, -5, 65]])},
    }
    savemat(tmp_path / "t.mat", {"mpc": fields})
    (interface,) = read(tmp_path / "t.mat").request.case.interfaces
    assert (interface.forward_limit_mw, interface.reverse_limit_mw) == ([65], [5])


@pytest.mark.parametrize(
    ("statements", "fault"),
    [
        (dc_line("10 71"), "line 22, dcline row 1: bus 71 is not in the bus matrix"),
        (dc_line(limits="9 3"), "line 22, dcline row 1: PMIN of DC1, 9, is above PMAX, 3"),
        (
            "mpc.if.map = [1 4];\nmpc.if.lims = [1 0 9];",
            "line 22, if.map row 1: interface IF1 names branch 4",
        ),
        (
            "mpc.if.map = [1 2];\nmpc.if.lims = [1 9 0];",
            "line 23, if.lims row 1: the limits of IF1 cross",
        ),
        ("mpc = toggle_dcline(mpc, 'status');", "line 22: toggle_dcline takes 'on' or 'off'"),
    ],
)
def test_faults_name_the_line(case, statements, fault):
    (found,) = faults(case(statements))
    assert found.startswith(f"t.m, {fault}")


@pytest.mark.parametrize(
    ("statements", "words"),
    [
        ("mpc.bus(2, 2) = 3;", "Reference buses that share an island: 10, 20"),
        (
            "mpc.busdc = [1 1]; mpc.convdc = {1 2}; dc.branch = [1 2];",
            "as AC. Left out: busdc, convdc, dc.branch",
        ),
        ("mpc.branch(1, 3:4) = [0.05 0];", "as in a DC grid, yet read as AC lines: L1"),
        ("mpc.A = [1 0]; mpc.softlims.PMAX.cost = 1;", "MATPOWER's optimum: A, softlims"),
    ],
)
def test_what_is_not_honoured_is_noted(case, statements, words):
    assert has_note(read(case(statements)), words)


@needs_shared
@pytest.mark.parametrize(
    ("name", "expected"), [("one_sided_angle", 2911.21), ("dc_line", 1500), ("huge_rating", 2900)]
)
def test_matpowers_own_results(name, expected):
    assert cost(SHARED / "faults" / "files" / f"{name}.m") == approx(expected, abs=0.01)


@needs_shared
def test_rts_gmlc_clears_with_its_dc_line():
    request = read(SHARED / "data" / "psse" / "RTS_GMLC.m").request
    assert [link.max_mw for link in request.case.dc_links] == [[100]]
    assert request_faults(request) == []
    # MATPOWER's result. No line binds, so the link changes nothing.
    assert dispatch(request).objective == approx(225806.0721)
