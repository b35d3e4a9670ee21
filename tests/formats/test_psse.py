"""PSS/E files, and the side table of offers that they need."""

import math
import re

import numpy as np
import pytest
from pytest import approx

from flexclear_server.intake.validation import request_faults
from tests.formats.helpers import (
    dispatch,
    edited,
    faults,
    flows_mw,
    has_note,
    power_flow_mw,
    read,
    written,
)
from tests.shared import SHARED, needs_shared

pytest.importorskip("powerio")

FOLDER = SHARED / "data" / "psse"
OFFERS = "id,cost_linear\nG1_1,10\nG2_B,30"


def raw(revision=33, **sections):
    """A triangle whose third bus takes 110 MW. Each keyword adds records to its section."""

    def branch(ends, ratings):
        name, more = ("'', ", ", 0" * 9) if revision >= 34 else ("", "")
        return f"{ends}, '1', 0, 0.1, 0, {name}{ratings}{more}, 0, 0, 0, 0, 1"

    def unit(key, top):
        node = "0, " if revision >= 35 else ""
        return f"{key}, 0, 0, 99, -99, 1, 0, {node}100, 0, 1, 0, 0, 1, 1, 100, {top}, 0"

    records = {
        "bus": ["1, 'A/1', 230, 3, 7", "2, 'B', 115, 2, 7", "3, 'C', 20, 1, 8"],
        "load": ["2, '1', 1, 7, 1, 40", "3, '1', 1, 8, 1, 110"],
        "fixed_shunt": [],
        "generator": [unit("1, '1'", 200), unit("2, 'B '", 100)],
        "branch": [
            branch("1, 2", "0, 0, 0"),
            branch("2, 3", "90, 0, 0"),
            branch("1, 3", "80, 85, 95"),
        ],
        **({"system_switching_device": []} if revision >= 34 else {}),
        **{name: [] for name in ("transformer", "area", "dc", "vsc", "correction", "multi")},
    }
    lines = [f"0, 100, {revision}, 0, 0, 60 / made up", "A triangle", ""]
    lines += ["GENERAL, THRSHZ=0.0001", "0"] if revision >= 34 else []
    for name, own in records.items():
        lines += [*own, *sections.get(name, ()), "0 / end"]
    return "\n".join([*lines, "Q\n"])


@pytest.fixture
def case(tmp_path):
    return lambda text=None, **more: written(tmp_path, "t.raw", text or raw(**more))


@pytest.fixture
def offers(tmp_path):
    return lambda text=OFFERS: written(tmp_path, "offers.csv", text)


@pytest.mark.parametrize("revision", [32, 33, 34, 35])
def test_each_revision_clears_as_worked_by_hand(case, offers, revision):
    # Line 1-3 carries (2·110 + 40 − G2) / 3, which is 80 MW when G2 gives 20.
    request = read(case(revision=revision), offers=offers()).request
    assert [bus.area for bus in request.case.buses] == ["7", "7", "8"]
    assert dispatch(request).objective == approx(1300 + 600)


def test_a_file_without_offers_says_so(case):
    assert has_note(read(case()), "No offer", "--offers", "G1_1, G2_B")


def test_any_rating_can_be_the_limit(case):
    def limits(**options):
        line = read(case(), **options).request.case.lines[2]
        return line.limit_mw, line.emergency_limit_mw

    assert [limits(), limits(rating="B"), limits(emergency_rating="B")] == [
        (80, 95),
        (85, 95),
        (80, 85),
    ]


@pytest.mark.parametrize(
    "respell",
    [
        lambda text: text.replace("0 / end", "0"),
        lambda text: text.replace(",", ""),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("'B',", "'Bé',").encode("cp1252"),
        lambda text: "@! IC, SBASE\n" + text.replace("\n1, 3,", "\n@! I, J\n\n1, -3,"),
        lambda text: text.replace("Q\n", "0\n" * 6),
        lambda text: text.replace("\n", "\n\n").replace("\n\n", "\n", 2),
        lambda text: text.replace("0 / end", "0, 0, 0", 5),
    ],
)
def test_spellings_that_pss_e_allows(case, respell):
    text = raw(transformer=three_windings(1), dc=["'D' 1 10 20 100", "1 2", "3 2"])
    expected = read(case(text)).request
    assert read(case(respell(text))).request == expected


def test_loads_shunts_defaults_and_what_is_out_of_service(case):
    imported = read(
        case(
            bus=["4, 'D', 20, 4"],
            load=["1, 'Z', 1, 7, 1, 5, 0, 2, 0, 1, 0", "4, '1', 1, 7, 1, 9", "1, 'X', 0, 7, 1, 9"],
            fixed_shunt=["2, '1', 1, 1.5, 9"],
            generator=["1, '2'"],
            branch=["3, 4, '1', 0, 0.1"],
            multi=["'M', 2, 2, 1, 1"],
        )
    )
    network = imported.request.case
    loads = {load.id: load.demand_mw[0] for load in network.loads}
    assert loads == {"D2_1": 40, "D3_1": 110, "D1_Z": 8, "SH2_1": 1.5}
    unit = network.generators[2]
    assert (unit.id, unit.min_mw, unit.max_mw) == ("G1_2", -9999, 9999)
    assert has_note(imported, "out of service", "L3_4_1")
    assert has_note(imported, "t.raw, line", "multi-terminal")


def test_a_closed_breaker_is_a_tie_with_its_flow_and_an_open_one_is_left_out(case, offers):
    ratings = "50, 60, 70" + ", 0" * 9
    path = case(
        revision=35,
        bus=["4, 'D', 20, 1, 8"],
        load=["4, '1', 1, 8, 1, 12"],
        system_switching_device=[f"3, 4, '@1', 0, {ratings}, 1", f"1, 4, '@2', 0, {ratings}, 0"],
    )
    request = read(path, offers=offers()).request
    (tie,) = request.case.lines[3:]
    assert (tie.id, tie.reactance_pu, tie.limit_mw, tie.emergency_limit_mw) == (
        "S3_4_@1",
        0,
        50,
        70,
    )
    assert flows_mw(dispatch(request).periods[0])[tie.id] == approx(12)


@pytest.mark.parametrize(
    ("codes", "impedance", "first", "second"),
    [
        ("1, 1", "0.03, 0.04, 100", "1.05, 0", "0.95, 0"),
        ("2, 2", "0.06, 0.08, 200", "241.5, 0", "109.25, 0"),
        # 12 MW of load loss on 200 MVA are a resistance of 0.06, and the magnitude is 0.1.
        ("3, 3", "12e6, 0.1, 200", "1.05, 230", "0.874, 125"),
    ],
)
def test_the_winding_and_impedance_codes_state_one_transformer(
    case, codes, impedance, first, second
):
    record = [f"1, 2, 0, 'T', {codes}, 1, 0, 0, 2, '', 1", impedance, f"{first}, 5, 75", second]
    line = read(case(transformer=record)).request.case.lines[3]
    # The impedance lies between two ideal transformers.
    assert line.reactance_pu * line.tap_ratio == approx(0.04 * 1.05 * 0.95)
    assert (line.id, line.phase_shift_degrees, line.limit_mw) == ("L1_2_T", 5, 75)


def test_a_correction_table_scales_the_reactance(case):
    winding = "1, 0, 15, 0, 0, 0, 3, 0, 30, -30, 1, -1, 33, 4"
    record = ["1, 2, 0, 'T', 1, 1, 1, 0, 0, 2, '', 1", "0, 0.1, 100", winding, "1, 0"]
    path = case(transformer=record, correction=["4, -30, 1.4, 0, 1, 30, 1.4"])
    assert read(path).request.case.lines[3].reactance_pu == approx(0.12)


def three_windings(status):
    head = f"1, 2, 3, 'T', 1, 2, 1, 0, 0, 2, '', {status}"
    return [head, "0, 0.2, 200, 0, 0.04, 50, 0, 0.06, 50", "1, 0, 0", "1, 0, 4", "1, 0, -3"]


@pytest.mark.filterwarnings("ignore")
def test_three_windings_carry_the_flows_of_pandapowers_own_model(case):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 3, [230, 115, 20], index=[1, 2, 3])
    pp.create_ext_grid(net, 1)
    pp.create_loads(net, [2, 3], [40, 110])
    for ends in (1, 2), (2, 3), (1, 3):
        pp.create_impedance(net, *ends, 0, 0.1, 100)
    # pandapower counts a shift as a lag, and PSS/E as a lead.
    ratings = (230, 115, 20, 200, 200, 50, 20, 4, 6, 0, 0, 0, 0, 0)
    pp.create_transformer3w_from_parameters(net, 1, 2, 3, *ratings, -4, 3)
    pp.rundcpp(net)
    flows = power_flow_mw(
        read(case(transformer=three_windings(1))).request.case, {"1": 150, "2": -40, "3": -110}
    )
    expected = net.res_trafo3w.loc[0, ["p_hv_mw", "p_mv_mw", "p_lv_mw"]]
    assert [flows[f"T1_2_3_T_{winding}"] for winding in "123"] == approx(list(expected))


@pytest.mark.parametrize(("status", "windings"), list(enumerate(["", "123", "13", "12", "23"])))
def test_the_status_of_three_windings(case, status, windings):
    network = read(case(transformer=three_windings(status))).request.case
    assert "".join(line.id[-1] for line in network.lines[3:]) == windings
    assert len(network.buses) == 3 + bool(windings)


def test_a_two_terminal_line_is_scheduled_up_to_its_set_point(case, offers):
    converter = ", 2, 90, 5, 0, 0.5, 230, 1, 1, 1, 1, 0.006, 0, 0, 0, '1', 0"
    # 20 MW at 100 kV are 200 A, which lose 0.4 MW in 10 ohms.
    path = case(dc=["'Link', 1, 10, 20, 100", f"1{converter}", f"3{converter}"])
    request = read(path, offers=offers()).request
    (link,) = request.case.dc_links
    assert (link.id, link.min_mw, link.max_mw, link.loss_share) == ("Link", [0], [20], approx(0.02))
    # With 19.6 MW by the link, line 1-3 has room for the rest.
    assert dispatch(request).objective == approx(10 * (150 + 10 / 0.98 * 0.02))


def test_a_vsc_line_runs_either_way_within_its_ratings(case):
    path = case(
        vsc=[
            "'V', 1, 2",
            "1, 1, 1, 200, 1, 300, 1.0, 0, 120, 0",
            "2, 2, 1, -50, 1, 200, 3.0, 0, 150, 500",
        ]
    )
    (link,) = read(path).request.case.dc_links
    limit_mw = math.sqrt(3) * 115 * 0.5
    assert [*link.min_mw, *link.max_mw] == approx([-limit_mw, limit_mw])
    assert (link.no_load_loss_mw, link.loss_share) == approx((0.5, 4 / 200 + 2 * limit_mw / 200**2))


def whole_records(revision):
    """By section, a record with PSS/E's default in each field after a `|`, and none before it."""
    new = revision >= 34
    rest = ", 0" * (9 if new else 0)
    node = "0, " if revision >= 35 else ""
    name = "'', " if new else ""
    control = f"0, 0, {node}1.1, 0.9, 1.1, 0.9, 33, 0, 0, 0, 0"
    converter = "| 1, 0, 1, 0, 0, 0, 0, 0, 1, 9999, -9999"
    return {
        "bus": ["4, | '', 0, 1, 1, 1, 1, 1, 0"],
        "load": ["1, '2', 1, 7, 1, 5, | 0, 0, 0, 0, 0, 1, 1"],
        "fixed_shunt": ["1, '1', 1, 2, | 0"],
        "generator": [f"1, '2', | 0, 0, 9999, -9999, 1, 0, {node}100, 0, 1, 0, 0, 1, 1, 100, 9999"],
        "branch": [f"1, 3, '2', 0, 0.2, 0, {name}60, | 0, 0{rest}, 0, 0, 0, 0, 1, 1, 0, 1, 1"],
        "system_switching_device": [f"3, 4, '1', 0, 50, | 0, 0{rest}, 1, 1, 1, 1, ''"],
        "transformer": [
            "1, 2, 0, 'T', 2, 2, | 1, 0, 0, 2, '', 1, 1, 1",
            "0, 0.1, | 100",
            f"241.5, 0, 5, 75, | 0, 0{rest}, {control}",
            "| 115, 0",
            "1, 2, 3, | '1', 1, 1, 1, 0, 0, 2, '', 1, 1, 1",
            "0, 0.2, 100, 0, 0.1, 100, 0, 0.15, | 100, 1, 0",
            *[f"| 1, 0, 0, 0, 0, 0{rest}, {control}"] * 3,
        ],
        "dc": ["'D', 1, 10, 20, 100, | 0, 0, 0, I", "1, 2, 90, 5, | 0", "3, 2, 90, 5, | 0"],
        "vsc": ["'V', | 1, 0, 1, 1", f"1, 1, {converter}", f"2, 2, {converter}"],
    }


@pytest.mark.parametrize("revision", [32, 33, 34, 35])
def test_a_record_may_end_early_or_omit_any_field_that_has_a_default(case, revision):
    rng = np.random.default_rng(revision)

    def request(spell):
        def line(text):
            stated, defaults = text.split("|")
            return stated + ",".join(spell(defaults.split(",")))

        records = {name: map(line, lines) for name, lines in whole_records(revision).items()}
        return read(case(revision=revision, **records)).request

    whole = request(lambda fields: fields)
    assert [line.limit_mw for line in whole.case.lines[3:5]] == [60, 75]
    assert request(lambda fields: []) == whole
    for _ in range(8):
        assert request(lambda fields: fields[: rng.integers(len(fields) + 1)]) == whole
        assert request(lambda fields: [f * int(rng.integers(2)) for f in fields]) == whole


def test_a_two_terminal_line_is_blocked_by_default(case):
    assert not read(case(dc=["'D',, 10, 20, 100", "1", "3"])).request.case.dc_links


def test_a_number_in_place_of_a_branchs_name_is_never_taken_in_silence(case):
    imported = read(case(revision=34, branch=["1, 3, '2', 0, 0.1, 0, 60, 0, 0, 0, 0, 0, 0, 1"]))
    assert imported.request.case.lines[3].limit_mw == 60
    assert has_note(imported, "as in revision 33")
    (fault,) = faults(case(revision=34, branch=["1, 3, '2', 0, 0.1, 0, 60, 70"]))
    assert "line 20: field 7 is the branch's NAME" in fault


@pytest.mark.parametrize(
    "name", ["O'HARE", "KINGS' MILL", "D''OR", "A, B / C", '12" PIPE', "'T ZAND", "LANDS'"]
)
@pytest.mark.parametrize("quotes", ["''", '""', "‘’"])
def test_a_name_may_hold_quotes_and_delimiters(case, name, quotes):
    def request(text):
        more = {"dc": [f"{text}, 1, 10, 20, 100", "1", "3"], "bus": [f"4, {text}, 20, 1, 9"]}
        branch = [f"3, 4, '1', 0, 0.1, 0, {text}, 60 / the miller's"]
        return read(case(revision=35, branch=branch, **more)).request

    expected = request("'plain'")
    expected.case.dc_links[0].id = name
    assert request(name.join(quotes)) == expected


IDLE = {
    "load": ["9, '1', {}"],
    "fixed_shunt": ["9, '1', {}, 5"],
    "generator": ["9, '1'" + "," * 14 + "{}"],
    "branch": ["1, 9, '1', 0, 0.1" + "," * 19 + "{}"],
    "system_switching_device": ["9, 1, '1', 0" + "," * 13 + "{}"],
    "transformer": ["1, 9, 0, '1', 2,,,,,,, {}", "0, 0.1", "230", "20"],
    "dc": ["'D', {}, 10, 20, 100", "1", "9"],
    "vsc": ["'V', 1, 1", "1, 1, 1, 200", "9, {}, 1, 20"],
}


@pytest.mark.parametrize("section", IDLE)
def test_only_an_item_out_of_service_may_name_a_bus_that_is_gone(case, section):
    def path(status):
        return case(revision=35, **{section: [line.format(status) for line in IDLE[section]]})

    assert read(path(0)).request == read(case(revision=35)).request
    (fault,) = faults(path(1))
    assert re.fullmatch(r"t\.raw, line \d+: this .* references unknown bus 9", fault)


def test_only_the_winding_that_is_out_of_service_may_name_a_bus_that_is_gone(case):
    def path(status):
        return case(edited(raw(transformer=three_windings(status)), ("1, 2, 3,", "1, 2, 9,")))

    assert [line.id for line in read(path(3)).request.case.lines[3:]] == [
        "T1_2_9_T_1",
        "T1_2_9_T_2",
    ]
    assert "unknown bus 9" in faults(path(2))[0]


def test_a_generator_at_a_load_bus_is_off(case, offers):
    imported = read(case(edited(raw(), ("115, 2", "115, 1"))), offers=offers())
    assert [unit.id for unit in imported.request.case.generators] == ["G1_1"]
    assert has_note(imported, "type 1", "G2_B")


def test_conductance_at_the_ends_of_lines_and_in_transformer_cores_is_load(case):
    star = three_windings(1)
    path = case(
        branch=["1, 2, '2', 0, 1, 0, 0, 0, 0, 0.02, 0, 0.03", "1, 2, '3', 0, 1,,,,, 0.5,,,, 0"],
        transformer=[
            # Under CM 2, this is the no-load loss in W.
            *("2, 3, 0, 'T', 1, 1, 2, 40000, 0.01", "0, 0.1, 50", "1", "1"),
            *(edited(star[0], ("1, 0, 0", "1, 0.001, 0")), *star[1:]),
        ],
    )
    loads = {(load.id, load.bus): load.demand_mw[0] for load in read(path).request.case.loads[2:]}
    assert loads == approx(
        {
            ("SH1_L1_2_2", "1"): 2,
            ("SH2_L1_2_2", "2"): 3,
            ("SH2_L2_3_T", "2"): 0.04,
            ("SH1_T1_2_3_T", "1"): 0.1,
        }
    )


def corrected(table, revision=35):
    """A winding at a ratio of 1 that takes this correction table."""
    return "1" + "," * (23 if revision >= 35 else 22) + str(table)


@pytest.mark.parametrize("revision", [34, 35])
@pytest.mark.parametrize(("zcod", "legs_pu"), [(0, [0.2, 0.3, 0.2]), (1, [0.3, 0.5, 0])])
def test_zcod_chooses_the_impedances_that_a_table_corrects(case, revision, zcod, legs_pu):
    # The legs are 0.1, 0.3 and 0.2. With X1-2 doubled, they add up to 0.8, 0.5 and 0.3 in pairs.
    star = ["1, 2, 3" + "," * 19 + str(zcod), "0, 0.4,, 0, 0.5,, 0, 0.3", corrected(1, revision)]
    path = case(
        revision=revision, transformer=[*star, "1", "1"], correction=["1, 0.9, 2, 0, 1.1, 2, 0"]
    )
    assert [line.reactance_pu for line in read(path).request.case.lines[3:]] == approx(legs_pu)


def test_under_zcod_1_every_table_follows_the_winding_with_the_tap_changer(case):
    tapped = "1.1" + "," * 15 + "1"
    star = ["1, 2, 3" + "," * 19 + "1", "0, 0.4,, 0, 0.5,, 0, 0.3", "1", corrected(1), tapped]
    path = case(revision=35, transformer=star, correction=["1, 1, 1, 0, 1.1, 1.2, 0"])
    _, second, third = read(path).request.case.lines[3:]
    assert second.reactance_pu + third.reactance_pu == approx(0.5 * 1.2)


@pytest.mark.parametrize(
    "first",
    [
        "1, 0.9, 2, 0, 1.1, 4, 0, 0, 0, 0",
        "1, 0.9, 2,, 1.1, 4",
        "1, 0.9, 2, 0,\n1.1, 4, 0\n0, 0, 0",
        "1, 0.8, 1, 0, 0.9, 2, 0\n\n1.1, 4, 0",
    ],
)
def test_a_correction_table_may_span_lines_or_end_early(case, first):
    records = [line for n in (1, 2) for line in (f"1, 2, 0, '{n}'", "0, 0.1", corrected(n), "1")]
    path = case(revision=35, transformer=records, correction=[first, "2, 0.9, 5, 0, 1.1, 7"])
    assert [line.reactance_pu for line in read(path).request.case.lines[3:]] == approx([0.3, 0.6])


def test_a_vsc_converter_loses_at_least_its_minimum(case):
    def law(smax):
        # At 100 MW and 200 kV, 500 A lose 2 MW in the first converter and 1 MW in the cable.
        ends = [f"1, 1, 1, 200, 1, 500, 3, 800, {smax}", "2, 2, 1, 100, 1, 100, 1, 900"]
        (link,) = read(case(vsc=["'V', 1, 4", *ends])).request.case.dc_links
        return link.no_load_loss_mw, link.no_load_loss_mw + 100 * link.loss_share

    assert law(smax=100) == law(smax=0) == approx((0.8 + 0.9, 2 + 0.9 + 1))


def test_commutating_resistance_adds_to_the_losses_of_a_two_terminal_line(case):
    # 200 A lose 2 × 2 × 0.5 × 0.2² = 0.08 MW in each converter of two bridges.
    path = case(dc=["'D', 1, 10, 20, 100", "1, 2, 90, 5, 0.5", "3, 2, 90, 5, 0.5"])
    (link,) = read(path).request.case.dc_links
    assert (link.max_mw[0], link.max_mw[0] * link.loss_share) == approx((20.08, 0.4 + 0.16))


def test_a_repeated_record_is_noted(case):
    assert has_note(read(case(load=["2, '1', 1, 7, 1, 40"])), "same id", "D2_1")


def test_a_file_that_is_cut_off_anywhere_is_refused_by_line(case):
    text = raw(transformer=three_windings(1))
    for end in range(30, len(text) - 2, 7):
        (fault,) = faults(case(text[:end]))
        assert re.match(r"t\.raw, line \d+: .*cut off", fault), fault


@pytest.mark.parametrize(
    ("edit", "fault"),
    [
        (("1, 110", "1, 1x0"), 'line 9: field 6 (PL) "1x0" is not a finite number'),
        (("\n2, 3, '1'", "\n2, 9, '1'"), "line 16: this branch references unknown bus 9"),
        (("0.04, 50", "0.0.4, 50"), 'line 20: field 5 (X2-3) "0.0.4" is not a finite number'),
        (("\n2, 3, '1', 0, 0.1,", "\n2, 3, '1', 0 /"), "line 16: field 5 (X) is missing"),
        (("'B',", "'B,"), "line 5: a quote is never closed"),
        (("A triangle\n", ""), "line 3: looks like bus 1, but is one of the two title lines"),
        (("A triangle\n\n", ""), "line 3: looks like bus 2, but is one of the two title lines"),
        (("A triangle\n", "A\nB\nC"), 'line 4: field 1 (I) "C" is not a finite number; only two'),
        (("100, 33", "100, 30"), "line 1: is of PSS/E revision 30"),
        (("0, 100, 33", "1, 100, 33"), "line 1: holds changes to another PSS/E case"),
    ],
)
def test_faults_name_the_line(case, edit, fault):
    (found,) = faults(case(edited(raw(transformer=three_windings(1)), edit)))
    assert found.startswith(f"t.raw, {fault}")


def test_limits_that_cross_are_located(case):
    imported = read(case(edited(raw(), ("100, 100, 0", "100, 100, 120"))))
    (fault,) = map(imported.locate, request_faults(imported.request))
    assert "t.raw, line 13" in fault.field and "G2_B" in fault.description


def test_offers_as_blocks_with_ramps_by_bus_and_machine(case, offers):
    table = offers(
        "Bus;ID;up_to_mw;price;ramp_mw_per_minute;fuel\n1;1;200;12;;\n1;1;100;10;2,5;\n2;B;;30;;wind"
    )
    request = read(case(), offers=table).request
    assert request.case.generators[0].ramp_down_mw_per_minute == 2.5
    assert dispatch(request).objective == approx(1000 + 30 * 12 + 600)
    assert read(case(), offers=table, mark_vers=["wind"]).request.case.vers[0].id == "G2_B"


def test_a_unit_that_the_offers_omit_is_noted_and_one_out_of_service_may_be_listed(case, offers):
    path = case(edited(raw(), ("1, 1, 100, 100", "1, 0, 100, 100")))
    imported = read(path, offers=offers("bus,machine,cost_linear\n2,B,30"))
    assert has_note(imported, "No offer", "G1_1")
    assert has_note(imported, "offers.csv", "out of service", "G2_B")


def test_faults_in_the_offers_name_row_and_column(case, offers):
    table = offers("id,cost_linear,ramp_mw_per_minute\nG9,1,\nG1_1,10,-2\nG1_1,11,")
    assert faults(case(), offers=table) == [
        "offers.csv, row 2, column id: 'G9' is no generator; there are G1_1, G2_B",
        "offers.csv, row 3, column ramp_mw_per_minute: must be at least 0, not -2",
        "offers.csv, row 4, column cost_linear: differs from an earlier row of this unit, 10",
    ]


@needs_shared
def test_every_reference_file_is_valid():
    paths = [path for path in FOLDER.iterdir() if path.suffix.lower() == ".raw"]
    assert paths
    assert {path.name: request_faults(read(path).request) for path in paths} == {
        path.name: [] for path in paths
    }


@needs_shared
def test_rts_gmlc_has_the_flows_of_its_matpower_case():
    ours, theirs = (read(FOLDER / name).request.case for name in ("RTS-GMLC.RAW", "RTS_GMLC.m"))
    draws = np.random.default_rng(0).normal(0, 100, len(ours.buses))
    injections = dict(zip((bus.id for bus in ours.buses), draws - draws.mean(), strict=True))

    def by_ends(network):
        flows, totals = power_flow_mw(network, injections), {}
        for line in network.lines:
            ends = tuple(sorted((line.from_bus, line.to_bus)))
            totals[ends] = totals.get(ends, 0) + flows[line.id] * (
                1 if line.from_bus == ends[0] else -1
            )
        return totals

    assert by_ends(ours) == approx(by_ends(theirs), abs=1e-6)
