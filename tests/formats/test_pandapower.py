"""pandapower networks, against pandapower's own DC results."""

import json
import sys

import numpy as np
import pytest
from pytest import approx

from flexclear.faults import InvalidInputError
from flexclear.formats import ImportOptions, from_pandapower
from tests.formats.helpers import dispatch, faults, flows_mw, has_note, read, written

pytestmark = pytest.mark.filterwarnings(
    "ignore::FutureWarning", "ignore::DeprecationWarning", "ignore::UserWarning"
)


@pytest.fixture
def pp():
    return pytest.importorskip("pandapower")


@pytest.mark.parametrize("name", ["case30", "case300"])
def test_pandapowers_optimal_power_flow(pp, name):
    net = getattr(pytest.importorskip("pandapower.networks"), name)()
    clearing = dispatch(from_pandapower(net).request)
    pp.rundcopp(net)
    assert clearing.objective == approx(net.res_cost, rel=1e-5)
    assert [bus.lmp for bus in clearing.periods[0].buses] == approx(
        list(net.res_bus.lam_p), abs=1e-2
    )


@pytest.mark.parametrize("name", ["example_multivoltage", "create_cigre_network_mv"])
def test_pandapowers_power_flow_with_switches_and_three_winding_units(pp, name):
    net = getattr(pytest.importorskip("pandapower.networks"), name)()
    net.gen["controllable"] = False
    net.line.loc[net.line.index[1], "in_service"] = False
    before = pp.to_json(net)
    request = from_pandapower(net).request
    assert pp.to_json(net) == before
    request.options.ignore_line_limits = True
    flows = flows_mw(dispatch(request).periods[0])
    pp.rundcpp(net)
    expected = {f"line{n}": mw for n, mw in net.res_line.p_from_mw.fillna(0).items()}
    expected |= {f"trafo{n}": mw for n, mw in net.res_trafo.p_hv_mw.items()}
    expected |= {f"trafo3w{n}hv": mw for n, mw in net.res_trafo3w.p_hv_mw.items()}
    assert {line: flows.get(line, 0) for line in expected} == approx(expected, abs=1e-6)


def one_bus(pp):
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 2, 110)
    pp.create_line(net, *buses, 1, "149-AL1/24-ST1A 110.0")
    pp.create_ext_grid(net, buses[0], min_p_mw=0, max_p_mw=100)
    pp.create_load(net, buses[1], 0, controllable=True, min_p_mw=0, max_p_mw=30)
    return net


def test_a_controllable_loads_cost_counts_against_its_own_power(pp):
    net = one_bus(pp)
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 5, 2], [5, 100, 10]])
    pp.create_poly_cost(net, 0, "load", cp1_eur_per_mw=-20, cp2_eur_per_mw2=0.25, cp0_eur=7)
    # The marginal benefit, 20 − 0.5·x, meets the price of 10 at 20 MW.
    assert dispatch(from_pandapower(net).request).objective == approx(160 + 7 - 400 + 100)


def test_a_static_generator_becomes_a_ver_by_its_type(pp):
    net = one_bus(pp)
    pp.create_sgen(net, 1, 10, type="PV")
    (ver,) = from_pandapower(net, ImportOptions(mark_vers=["pv"])).request.case.vers
    assert (ver.id, ver.bus, ver.upper_mw) == ("sgen0", "1", [10])


def test_a_pandapower_network_without_a_slack_is_refused(pp):
    net = one_bus(pp)
    net.ext_grid["in_service"] = False
    with pytest.raises(InvalidInputError, match="reference bus"):
        from_pandapower(net)


def random_network(pp, seed):
    """Every attribute that is honoured, in a form that pandapower itself solves."""
    rng = np.random.default_rng(seed)
    draw = rng.uniform
    net = pp.create_empty_network(sn_mva=100 if seed % 3 == 0 else 1)
    pp.create_buses(net, 8, [110, 110, 110, 110, 20, 10, 110, 110])
    for a, b in (0, 1), (1, 2), (2, 3), (0, 3), (0, 2):
        rating = {"max_loading_percent": draw(70, 100), "df": 0.9, "parallel": 1 + (a == 1)}
        pp.create_line_from_parameters(net, a, b, draw(5, 20), 0.1, 0.4, 0, 0.3, **rating)
    pp.create_switch(net, 0, 4, "l", closed=bool(seed % 2))
    pp.create_switch(net, 3, 6, "b")
    pp.create_switch(net, 1, 7, "b", z_ohm=draw(1, 9))
    pp.create_impedance(net, 7, 3, 0, draw(0.02, 0.1), 40)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_step_percent": 2, "tap_changer_type": "Ratio"}
    taps |= {"tap_pos": rng.integers(-3, 4), "shift_degree": draw(-1, 1), "max_loading_percent": 90}
    pp.create_transformer_from_parameters(net, 1, 4, 40, 110, 20, 0.3, 12, 0, 0, **taps)
    windings = (110, 20, 10, 60, 40, 30, 10, 8, 11, 0.3, 0.3, 0.3, 0, 0)
    pp.create_transformer3w_from_parameters(net, 2, 4, 5, *windings, max_loading_percent=80)
    for bus in 2, 4, 5, 6:
        pp.create_load(net, bus, draw(10, 25), scaling=draw(0.8, 1.2))
    pp.create_load(net, 1, 500, in_service=False)
    pp.create_shunt(net, 1, 0, p_mw=draw(0, 2))
    pp.create_ward(net, 2, draw(0, 3), 0, draw(0, 3), 0)
    pp.create_xward(net, 3, draw(0, 3), 0, draw(0, 3), 0, 0, 5, 1)
    pp.create_motor(net, 5, draw(0, 2), 0.9, efficiency_percent=90)
    pp.create_storage(net, 4, draw(-2, 2), 10)

    def free(low_mw, high_mw):
        return {"min_p_mw": low_mw, "max_p_mw": high_mw, "controllable": True}

    priced = {
        ("ext_grid", pp.create_ext_grid(net, 0)): draw(10, 20),
        ("gen", pp.create_gen(net, 6, 0, **free(draw(0, 5), 200))): draw(40, 60),
        ("gen", pp.create_gen(net, 1, draw(2, 9), scaling=0.5, controllable=False)): 5,
        ("load", pp.create_load(net, 3, 0, **free(1, 15))): -draw(20, 70),
        ("storage", pp.create_storage(net, 2, 0, 10, **free(-6, 5))): -draw(20, 70),
    }
    pp.create_sgen(net, 2, draw(2, 9), scaling=0.7, min_p_mw=4, max_p_mw=6, controllable=False)
    priced["sgen", pp.create_sgen(net, 5, 0, **free(0, 20))] = draw(15, 50)
    ends, setpoint_mw = ((0, 3), 5) if seed % 4 < 2 else ((3, 0), -5)
    # rundcopp takes loss_mw per unit of sn_mva.
    losses = draw(0, 5), draw(0, 1) * (net.sn_mva == 1)
    priced["dcline", pp.create_dcline(net, *ends, setpoint_mw, *losses, 1, 1, max_p_mw=12)] = 1
    for (table, index), price in priced.items():
        if table == "sgen" and seed % 2:
            pp.create_pwl_cost(net, index, table, [[0, 8, price], [8, 20, price + 9]])
        else:
            curved = table in ("gen", "sgen") and not seed % 2
            terms = {"cp0_eur": 3, "cp2_eur_per_mw2": draw(0, 0.2)} if curved else {}
            pp.create_poly_cost(net, index, table, price, **terms)
    for table in "gen", "sgen", "load", "storage":
        net[table]["controllable"] = net[table].controllable.astype([int, float, object][seed % 3])
    net.bus["in_service"] = net.bus.in_service.astype([bool, int][seed % 2])
    return net


@pytest.mark.parametrize("seed", range(4))
def test_random_networks_cost_what_pandapower_finds(pp, seed):
    net = random_network(pp, seed)
    imported = from_pandapower(net)
    pp.rundcopp(net)
    assert dispatch(imported.request).objective == approx(net.res_cost, rel=1e-5)
    assert not has_note(imported, "Left out these columns")


def test_unlimited_grids_that_trade_reach_the_lines_limit_and_are_noted(pp):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110)
    pp.create_line_from_parameters(net, 0, 1, 1, 0.1, 0.4, 0, 5, max_loading_percent=100)
    pp.create_load(net, 1, 1)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 10)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 1), "ext_grid", 20)
    imported = from_pandapower(net)
    assert dispatch(imported.request).objective == approx(20 - 10 * 5 * 110 * 3**0.5)
    assert has_note(imported, "stand-in may bind", "ext_grid0, ext_grid1")
    assert has_note(imported, "Reference buses that share an island: 0, 1")


def test_zones_coordinates_and_all_that_is_not_read(pp):
    net = one_bus(pp)
    pp.create_line(net, 1, pp.create_bus(net, 110, zone=4, geodata=(7.5, 51)), 1, "NAYY 4x50 SE")
    pp.create_svc(net, 1, 1, -10, 1, 140)
    net.load["flexibility"] = 0.5
    imported = from_pandapower(net)
    bus = imported.request.case.buses[2]
    assert (bus.area, bus.x, bus.y) == ("4", 7.5, 51)
    assert has_note(imported, "tables: svc.") and has_note(imported, "load: flexibility.")


def test_a_saved_network_loads_without_importing_what_it_names(pp, tmp_path):
    net = random_network(pp, 1)
    saved = json.loads(pp.to_json(net))
    saved["_object"]["extra"] = {"_module": "tabnanny", "_class": "check", "_object": "{}"}
    path = written(tmp_path, "net.json", json.dumps(saved))
    ours, theirs = read(path).request, from_pandapower(net).request
    assert dispatch(ours).objective == approx(dispatch(theirs).objective)
    assert "tabnanny" not in sys.modules
    (fault,) = faults(written(tmp_path, "bad.json", '{"_module": "pandapower.auxiliary"}'))
    assert fault.startswith("bad.json: cannot be read as a pandapower JSON file")
