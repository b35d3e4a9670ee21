"""The power flow and the contingency screen, against a dense power flow that shares no code."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.intake.validation import validated_market
from flexclear_server.market import ptdf
from flexclear_server.market.loading import NEAR_MW, line_loading
from flexclear_server.market.response import response_of
from tests.engine.markets import seeds
from tests.engine.physics import flowgates_mw


def long_grid(seed, buses=40, ties=0):
    """A ladder with stubs and parallel lines, so that far outages hardly move a line."""
    rng, request = np.random.default_rng(seed), ClearRequest()
    case = request.case
    ends = [(bus, bus + step) for step in (1, 2) for bus in range(buses - 6 - step)]
    ends += [(rng.integers(buses - 6), bus) for bus in range(buses - 6, buses)]
    ends += [ends[-1], ends[3]]
    for bus in range(buses):
        case.buses.add(id=str(bus))
    for index, (start, end) in enumerate(ends):
        case.lines.add(
            id=f"L{index}",
            from_bus=str(start),
            to_bus=str(end),
            reactance_pu=rng.uniform(0.05, 0.3),
        )
    # The first two are in parallel, which makes a loop of ties.
    for index in [3, len(ends) - 1, *rng.choice(len(ends), ties, replace=False)][:ties]:
        case.lines[index].reactance_pu = 0
    interface = case.interfaces.add(id="cut", after_outages=True)
    interface.terms.add(line_id="L10", weight=0.5)
    interface.terms.add(line_id="L45", weight=-1)
    case.contingencies.add(id="double", line_ids=["L3", "L20"])
    for index, bus in enumerate(rng.choice(buses, 6, replace=False)):
        case.generators.add(id=f"G{index}", bus=str(bus), max_mw=100)
        case.vers.add(
            id=f"W{index}",
            bus=str(rng.integers(buses)),
            forecast_mw=[9],
            lower_mw=[0],
            upper_mw=[20 + index],
        )
    case.portfolios.add(id="P", ver_ids=["W0", "W1", "W2"], lower_mw=[10], upper_mw=[40])
    request.options.all_single_outages = True
    return request


@seeds(3)
def test_bridges_are_those_of_the_graph(seed):
    request = long_grid(seed)
    graph = nx.MultiGraph([(line.from_bus, line.to_bus) for line in request.case.lines])
    bridges = set(map(frozenset, nx.bridges(graph)))
    expected = [line.id for line in request.case.lines if {line.from_bus, line.to_bus} in bridges]
    assert validated_market(request).grid.skipped_outage_line_ids == expected != []


@seeds(2)
@pytest.mark.parametrize("ties", [0, 6])
@pytest.mark.parametrize("exact", [True, False])
def test_the_screen_finds_each_flowgates_worst_outage(seed, ties, exact):
    request, rng = long_grid(seed, ties=ties), np.random.default_rng(seed)
    case, market = request.case, validated_market(request)
    injection_mw = rng.normal(0, 20, len(case.buses))
    injection_mw -= injection_mw.mean()
    range_mw = rng.uniform(1, 3, market.sources.side_count)
    shares = rng.dirichlet(np.ones(6), len(range_mw)).T
    surrogate_mw = sp.csr_array(-shares * market.sources.side_sign * range_mw)
    response = response_of(market, 0, surrogate_mw, range_mw, rng.uniform(1, 3, 6), exact=exact)

    def peaks_mw(out):
        def flows_mw(by_bus):
            balanced = by_bus - by_bus.mean(axis=0)
            return flowgates_mw(case, list(zip(market.grid.bus_ids, balanced, strict=True)), out).T

        effects_mw = [flows_mw(group.injection_mw.toarray()) for group in response]
        return [
            sign * flows_mw(injection_mw)
            + sum(g.rise_mw(sign * mw) for g, mw in zip(response, effects_mw, strict=True))
            for sign in (1, -1)
        ]

    outages = [[case.lines[line].id for line in lines] for lines in market.grid.outages]
    ids = market.grid.flowgate_ids
    after_mw = [np.where(np.isin(ids, out), -np.inf, peaks_mw(out)) for out in outages]
    intact_mw, worst_mw = np.array(peaks_mw(())), np.max(after_mw, axis=0)
    # Limits lie a hair to either side of the worst peak, or of the intact one.
    limit_mw = np.where(rng.random(worst_mw.shape) < 0.7, worst_mw, intact_mw)
    limit_mw += rng.choice([-0.01, 0.01], worst_mw.shape)
    for flowgate, (forward, reverse) in zip(
        [*case.lines, *case.interfaces], limit_mw.T, strict=True
    ):
        flowgate.forward_limit_mw.append(forward)
        flowgate.reverse_limit_mw.append(max(reverse, -forward))
    grid = validated_market(request).grid

    loading = line_loading(grid, 0, injection_mw, response)
    assert loading.peak_mw == pytest.approx(intact_mw, abs=1e-3)
    reached = worst_mw > grid.emergency_limit_mw[0] - NEAR_MW
    assert 0.2 < reached.mean() < 0.8
    assert loading.outage_peak_mw == pytest.approx(np.where(reached, worst_mw, -np.inf), abs=1e-3)
    assert len(grid.screen.kept(lambda: None).outage) < 0.6 * len(outages) * len(case.lines)


def test_an_outage_too_weak_to_be_kept_still_overloads_a_nearly_full_line():
    request = long_grid(0)
    case, injections = request.case, [("0", 100.0), ("33", -100.0)]
    del case.contingencies[:]
    request.options.all_single_outages = False
    case.contingencies.add(id="far", line_ids=["L9"])
    before_mw, after_mw = (abs(flowgates_mw(case, injections, out)) for out in ((), ["L9"]))
    rise_mw = after_mw - before_mw
    line = np.flatnonzero((rise_mw > 0.01) & (rise_mw < 0.002 * before_mw))[0]
    case.lines[9].limit_mw = 100
    case.lines[line].limit_mw = before_mw[line] + rise_mw[line] / 2
    grid = validated_market(request).grid
    injection_mw = np.bincount([0, 33], [100.0, -100.0], len(case.buses))
    assert line not in grid.screen.kept(lambda: None).flowgate
    peak_mw = line_loading(grid, 0, injection_mw).outage_peak_mw[:, line].max()
    assert peak_mw == pytest.approx(after_mw[line])


@pytest.mark.parametrize("most_bytes", [0, 5_000, 10**6])
def test_kept_ptdf_columns_give_the_power_flow_whether_or_not_they_fit(most_bytes, monkeypatch):
    monkeypatch.setattr(ptdf, "_MOST_BYTES", most_bytes)
    network = validated_market(long_grid(0)).grid.network
    columns = ptdf.PtdfColumns(network)
    for seed in range(5):
        injection_mw = sp.random_array((40, 3), density=0.03, format="csc", rng=seed)
        expected_mw = network.flow_change_mw(injection_mw.toarray())
        assert columns.flow_change_mw(injection_mw) == pytest.approx(expected_mw)
