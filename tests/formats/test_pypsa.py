"""PyPSA networks, against PyPSA's own results."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from flexclear.faults import InvalidInputError
from flexclear.formats import ImportOptions, from_pypsa
from tests.formats.helpers import dispatch, faults, flows_mw, has_note, read, written

pytestmark = pytest.mark.filterwarnings(
    "ignore::FutureWarning", "ignore::DeprecationWarning", "ignore::UserWarning"
)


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
    network.add("Process", "mill", bus0="a", bus1="d", p_nom=50)
    network.add("Load", "lost", bus="nowhere", p_set=5)
    network.add("Link", "chp", bus0="a", bus1="d", bus2="c", p_nom=50)
    network.generators_t.ramp_limit_up["gas"] = [0.5, 0.6, 0.7, 0.8]
    with pytest.raises(InvalidInputError) as caught:
        from_pypsa(network)
    assert {fault.field for fault in caught.value.faults} == {
        "network.processes",
        "network.loads, lost",
        "network.links, chp, bus2",
        "network.generators, gas, ramp_limit_up",
    }


def test_every_attribute_that_is_set_but_not_read_is_noted(network):
    network.add("Generator", "x", bus="a", p_nom_extendable=True, e_sum_max=5, owner="me")
    network.add("Link", "dc", bus0="a", bus1="d", p_nom=5, ramp_limit_up=0.1)
    network.add("GlobalConstraint", "co2", constant=1)
    imported = from_pypsa(network)
    assert has_note(imported, "generators: e_sum_max, owner.")
    assert has_note(imported, "links: ramp_limit_up.")
    assert has_note(imported, "p_nom_extendable", ": x.")
    assert has_note(imported, "global_constraints: co2")


def test_a_stand_in_for_an_unlimited_link_is_announced_if_it_may_bind(network):
    network.add("Link", "dc", bus0="a", bus1="d", p_nom=np.inf)
    assert not has_note(from_pypsa(network), "may bind")
    network.links["marginal_cost"] = -1.0
    assert has_note(from_pypsa(network), "may bind", "dc")


def parallel_lines(carriers, **impedances):
    """A unit at 10 $/MWh reaches 90 MW of load, which has one at 50, over two lines of 40 MW."""
    n = pytest.importorskip("pypsa").Network()
    n.add("Bus", ["a", "b"], carrier=carriers)
    n.add("Line", ["1", "2"], bus0="b", bus1="a", s_nom=40, **impedances)
    n.add("Generator", ["a", "b"], bus=["a", "b"], p_nom=100, marginal_cost=[10, 50])
    n.add("Load", "b", bus="b", p_set=90)
    return from_pypsa(n)


@pytest.mark.parametrize(
    ("carriers", "r", "imported_mw", "note"),
    [
        ("electricity", [1, 4], 50, "flows split by r and not by x"),
        ("electricity", 0, 60, "would take r, which is 0"),
        (["AC", "low voltage"], [1, 4], 60, None),
        ("DC", 0, 80, "Branches without impedance are ties"),
    ],
)
def test_an_islands_carrier_decides_how_its_flows_split(carriers, r, imported_mw, note):
    imported = parallel_lines(carriers, x=[1, 2], r=r)
    assert dispatch(imported.request).objective == approx(50 * 90 - 40 * imported_mw)
    assert has_note(imported, note) if note else not has_note(imported, "split")


def random_network(seed):
    """Every attribute that is honoured. Odd seeds commit units; even ones have curved costs."""
    rng, periods = np.random.default_rng(seed), 5
    draw = rng.uniform
    n = pytest.importorskip("pypsa").Network()
    n.set_snapshots(range(periods))
    n.snapshot_weightings.loc[:, :] = rng.choice([0.5, 1, 2])

    def series(low, high, given=range(periods)):
        return pd.Series(draw(low, high, periods)).where(np.isin(range(periods), given))

    n.add("Bus", list("abcde"), v_nom=220)
    n.add("Bus", ["p", "q"], carrier="DC", v_nom=400)
    n.add("Line", "ab", bus0="a", bus1="b", x=draw(5, 30), s_nom=90, s_max_pu=series(0.5, 1))
    n.add("Line", "bc", bus0="b", bus1="c", x=draw(5, 30), s_nom=np.inf)
    n.add("Line", "tie", bus0="c", bus1="e", x=0, r=1, s_nom=200)
    n.add("Line", ["pq", "pq2"], bus0="p", bus1="q", r=[1, draw(1, 3)], s_nom=12)
    n.add("Transformer", "ac", bus0="a", bus1="c", x=draw(0.03, 0.1), s_nom=70, tap_ratio=1.04)
    two_way = {
        "p_min_pu": series(-1, -0.5),
        "efficiency": draw(0.9, 1),
        "marginal_cost": series(0, 2),
    }
    n.add("Link", "da", bus0="d", bus1="a", p_nom=40, **two_way)
    n.add("Link", "ap", bus0="a", bus1="p", p_nom=np.inf, efficiency=draw(0.9, 1.05))
    n.add(
        "Link", "qd", bus0="q", bus1="d", p_nom=30, p_max_pu=series(0.5, 1), p_set=series(3, 9, [1])
    )
    for bus in "bde":
        n.add("Load", bus, bus=bus, p_set=series(40, 90))
        n.add("Generator", f"peak {bus}", bus=bus, p_nom=np.inf, marginal_cost=series(80, 120))
    n.add("Load", "feed", bus="c", p_set=draw(0, 9), sign=1)
    ramps = {"ramp_limit_up": draw(0.1, 0.3), "ramp_limit_down": draw(0.2, 0.4)}
    curved = {} if seed % 2 else {"marginal_cost_quadratic": series(0, 0.05)}
    n.add("Generator", "coal", bus="a", p_nom=150, p_init=30, marginal_cost=10, **ramps, **curved)
    n.add("Generator", "wind", bus="a", p_nom=60, p_max_pu=series(0, 1), p_min_pu=series(-0.1, 0))
    n.add("Generator", "set", bus="b", p_nom=20, marginal_cost=60, p_set=series(5, 15, [0, 3]))
    n.add("Generator", "kw", bus="b", p_nom=9000, sign=0.001, marginal_cost=0.03)
    n.add("Generator", "sink", bus="a", p_nom=20, sign=-1, marginal_cost=-draw(15, 60))
    n.add("Generator", "built", bus="e", p_nom_extendable=True, p_nom_set=7, marginal_cost=25)
    for name in ("u", "v") if seed % 2 else ():
        up_before = int(rng.integers(0, 3))
        n.add(
            "Generator",
            name,
            bus="e",
            p_nom=50,
            committable=True,
            p_min_pu=0.3,
            p_max_pu=pd.Series([1, 1, 1, name == "u", 1], dtype=float),
            marginal_cost=series(20, 130),
            stand_by_cost=series(0, 200),
            start_up_cost=draw(0, 300),
            min_up_time=int(rng.integers(0, 4)),
            min_down_time=int(rng.integers(0, 3)),
            up_time_before=up_before,
            down_time_before=0 if up_before else int(rng.integers(0, 2)),
            p_init=draw(15, 30),
            ramp_limit_start_up=draw(0.3, 0.6),
            ramp_limit_shut_down=draw(0.3, 0.6),
            ramp_limit_up=0.3,
            ramp_limit_down=0.3,
        )
    losses = {"efficiency_store": draw(0.8, 1), "efficiency_dispatch": draw(0.8, 1)}
    cyclic = {"cyclic_state_of_charge": seed % 4 < 2, "state_of_charge_initial": 9}
    n.add(
        "StorageUnit",
        "cell",
        bus="b",
        p_nom=15,
        max_hours=2,
        marginal_cost=series(0, 3),
        **losses,
        **cyclic,
    )
    river = {"p_min_pu": 0, "efficiency_store": 0, "inflow": series(0, 25), "marginal_cost": 4}
    n.add("StorageUnit", "dam", bus="d", p_nom=12, p_max_pu=series(0.5, 1), **river)
    n.add("StorageUnit", "held", bus="e", p_nom=8, max_hours=3, p_set=series(-3, -1, [0]))
    pond = {"inflow": series(-3, 2), "marginal_cost": series(0, 3), "p_set": series(-2, 2, [3])}
    n.add("StorageUnit", "pond", bus="e", p_nom=9, max_hours=3, **pond, **losses, **cyclic)
    level = {
        "e_cyclic": seed % 4 >= 2,
        "e_initial": 6,
        "e_min_pu": draw(-0.2, 0.2),
        "e_max_pu": 0.9,
    }
    n.add(
        "Store",
        "tank",
        bus="d",
        e_nom=25,
        marginal_cost=series(0, 2),
        p_set=series(0, 1, [2]),
        **level,
    )
    return n


# Between them, these two seeds take both sides of every choice.
@pytest.mark.parametrize("seed", [1, 2])
def test_random_networks_cost_what_pypsa_finds(seed):
    network = random_network(seed)
    imported = from_pypsa(network)
    assert not has_note(imported, "Left out these attributes")
    network.optimize(log_to_console=False, include_objective_constant=False)
    assert dispatch(imported.request).objective == approx(network.objective, rel=1e-5)


def test_saved_networks_load_and_snapshots_can_be_selected(network, tmp_path):
    network.buses[["x", "y", "country"]] = 7.5, 51, "DE"
    network.add("GlobalConstraint", "co2", constant=1)
    network.add("Link", "unbuilt", bus0="a", bus1="", bus2="c", efficiency2=0.3, active=False)
    network.export_to_netcdf(tmp_path / "n.nc")
    network.export_to_csv_folder(tmp_path / "n")
    network.export_to_excel(tmp_path / "n.xlsx")
    expected = from_pypsa(network).request
    for saved in ("n.nc", "n", "n.xlsx"):
        assert read(tmp_path / saved).request == expected
    case = read(tmp_path / "n.nc", periods=2, start_time="2020-01-01 02:00").request.case
    assert case.loads[0].demand_mw == [330, 520]
    assert (case.buses[0].area, case.buses[0].x, case.buses[0].y) == ("DE", 7.5, 51)
    cut = written(tmp_path, "cut.nc", (tmp_path / "n.nc").read_bytes()[:3000])
    assert faults(cut)[0].startswith("cut.nc: cannot be read as a PyPSA netCDF file")


def test_snapshots_are_on_the_clock_of_the_time_zone_and_never_move_unnoted(network):
    def imported(**options):
        return from_pypsa(network, ImportOptions(time_zone="America/Chicago", **options))

    assert imported().request.case.start_time.ToJsonString() == "2020-01-01T06:00:00Z"
    selected = imported(start_time="2020-01-01 02:00", periods=2)
    assert selected.request.case.start_time.ToJsonString() == "2020-01-01T08:00:00Z"
    assert selected.request.case.loads[0].demand_mw == [330, 520]
    assert not has_note(selected, "Moved")
    assert has_note(imported(start_time="2020-01-01 02:00"), "Moved the snapshots", "--periods")
