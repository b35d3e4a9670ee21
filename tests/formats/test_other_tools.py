"""pandapower and PyPSA networks, each against that tool's own DC result."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from flexclear.faults import InvalidInputError
from flexclear.formats import ImportOptions, from_pandapower, from_pypsa
from tests.formats.helpers import dispatch, has_note

pytestmark = pytest.mark.filterwarnings(
    "ignore::FutureWarning", "ignore::DeprecationWarning", "ignore::UserWarning"
)


@pytest.fixture
def pp():
    return pytest.importorskip("pandapower")


def flows_mw(period):
    return {line.id: line.flow_mw for line in period.lines}


@pytest.mark.parametrize("name", ["case5", "case30", "case118", "case300"])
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


@pytest.fixture
def network():
    n = pytest.importorskip("pypsa").Network()
    n.set_snapshots(pd.date_range("2020-01-01", periods=4, freq="2h"))
    n.snapshot_weightings.loc[:, :] = 2.0
    n.add("Bus", ["a", "b", "c", "d"], v_nom=[380, 380, 220, 220])
    n.add("Line", "1", bus0="a", bus1="b", x=30, s_nom=400, s_max_pu=0.7)
    n.add("Line", "2", bus0="c", bus1="d", type="Al/St 240/40 2-bundle 220.0", length=40, s_nom=300)
    n.add("Line", "off", bus0="a", bus1="b", x=1, s_nom=900, active=False)
    n.add("Transformer", "1", bus0="a", bus1="c", x=0.1, s_nom=150, tap_ratio=1.05)
    n.add("Transformer", "t", bus0="b", bus1="d", x=0.12, s_nom=300)
    n.add("Generator", "coal", bus="a", p_nom=500, marginal_cost=10, ramp_limit_up=0.2)
    n.add("Generator", "gas", bus="d", p_nom=600, marginal_cost=50, p_min_pu=0.02)
    wind = pd.Series([0.9, 0.5, 0.1, 0.3], n.snapshots)
    n.add("Generator", "w", bus="b", p_nom=100, p_max_pu=wind, carrier="wind")
    n.add("Load", "town", bus="d", p_set=pd.Series([200.0, 330, 520, 410], n.snapshots))
    n.add("Load", "mill", bus="c", p_set=40)
    storage = {"max_hours": 3, "efficiency_store": 0.9, "efficiency_dispatch": 0.95}
    n.add("StorageUnit", "s", bus="d", p_nom=30, marginal_cost=1, **storage)
    return n


def test_pypsas_optimum(network):
    request = from_pypsa(network).request
    # PyPSA keeps an inactive line in its loop equations, which blocks the line beside it.
    network.remove("Line", "off")
    network.optimize(log_to_console=False, include_objective_constant=False)
    assert from_pypsa(network).request.case.lines == request.case.lines
    clearing = dispatch(request)
    assert request.case.start_time.ToJsonString() == "2020-01-01T00:00:00Z"
    assert clearing.objective == approx(network.objective, rel=1e-6)
    prices = np.array([[bus.lmp for bus in period.buses] for period in clearing.periods])
    assert np.ptp(prices, axis=1).max() > 1, "the network is meant to be congested"
    assert prices == approx(network.buses_t.marginal_price.to_numpy(), abs=1e-3)


def test_pypsas_linear_power_flow_with_a_phase_shifter(network):
    network.remove("Line", "off")
    network.transformers.loc["t", "phase_shift"] = 4.0
    request = from_pypsa(network).request
    request.options.ignore_line_limits = True
    period = dispatch(request).periods[0]
    network.generators.p_set = [unit.mw for unit in period.generators]
    network.storage_units.p_set = period.storage[0].award.mw
    network.lpf(network.snapshots[:1])
    expected = [*network.lines_t.p0.iloc[0], *network.transformers_t.p0.iloc[0]]
    assert list(flows_mw(period).values()) == approx(expected)


def test_pypsa_wind_becomes_a_ver_and_the_rest_is_reported(network):
    network.storage_units.loc["s", "standing_loss"] = 0.01
    imported = from_pypsa(network, ImportOptions(mark_vers=["wind"]))
    (ver,) = imported.request.case.vers
    assert [*ver.forecast_mw, *ver.upper_mw] == approx([90, 50, 10, 30, 100, 65, 13, 39])
    assert has_note(imported, "storage_units: standing_loss.")
    assert not has_note(imported, "attributes of generators")


def test_what_a_request_cannot_state_is_refused_by_name(network):
    network.add("Link", "hvdc", bus0="a", bus1="d", p_nom=50)
    network.add("Load", "lost", bus="nowhere", p_set=5)
    network.generators_t.marginal_cost["gas"] = [50.0, 60, 70, 80]
    with pytest.raises(InvalidInputError) as caught:
        from_pypsa(network)
    fields = [fault.field for fault in caught.value.faults]
    assert fields == [
        "network.links",
        "network.loads, lost",
        "network.generators, gas, marginal_cost",
    ]
