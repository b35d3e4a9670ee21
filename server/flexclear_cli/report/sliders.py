"""The data with which a page re-dispatches, for `assets/redispatch.js` and `assets/sliders.js`.

A slider sets an *input*: a VER's output, or a load zone's demand. All are given as injections, so
a zone's figures are negative. Each of the policy's sources is the sum of one or more inputs.
"""

import math

import numpy as np
import scipy.sparse as sp

from flexclear import Policy
from flexclear._explain.flows import LEAST_LIMIT_MW, Flow, at_period
from flexclear._explain.sources import Band, portfolio_of, ver_bands, zone_bands
from flexclear.v1.case_pb2 import Case
from flexclear.v1.clearing_pb2 import Period
from flexclear_cli.report import plots
from flexclear_cli.report.bus_layout import BusLayout
from flexclear_cli.report.network_map import mapped_flows, network_figure
from flexclear_cli.report.period_plots import loading_figure, unit_awards, watched_flows
from flexclear_cli.report.plots import BLUE, PALE, Json
from flexclear_cli.report.shift_factors import ShiftFactors

# The flows' responses to the sliders hold at most this many numbers in a period.
_MOST_NUMBERS = 300_000


def slider_data(case: Case, period: Period, factors: ShiftFactors, layout: BusLayout) -> Json:
    """The law is not rounded, so that the page answers as a controller would."""
    policy = Policy(period.policy)
    inputs = [_input(band, 1) for band in ver_bands(case, period)]
    inputs += [_input(band, -1) for band in zone_bands(case, period)]
    mapped = mapped_flows(case, period, _MOST_NUMBERS // max(3 * len(inputs), 1))
    watched, note = watched_flows(case, period)
    places = {flow: at for at, flow in enumerate(dict.fromkeys([*mapped, *watched]))}
    units, gain = unit_awards(period), policy.gain.tocoo()
    moving = plots.largest([unit.highest_mw - unit.lowest_mw for unit in units])
    return {
        "secure": policy.secure,
        "inputs": inputs,
        "sources": _sources(case, policy),
        "unitIds": policy.generator_ids,
        "unitMw": policy.generator_mw.tolist(),
        "gain": list(zip(gain.row.tolist(), gain.col.tolist(), gain.data.tolist(), strict=True)),
        # The map's lines come first.
        "flows": _flows(case, period, policy, list(places), factors),
        "leastLimitMw": LEAST_LIMIT_MW,
        "shownUnits": moving,
        "shownFlows": [places[flow] for flow in watched],
        "map": network_figure(case, period, layout, mapped),
        "unitFigure": _moves(period, moving),
        "lineFigure": loading_figure("Lines respond", "now", watched, note),
    }


def _input(band: Band, sign: int) -> Json:
    floor_mw, ceiling_mw = sorted((sign * band.floor_mw, sign * band.ceiling_mw))
    ends_mw = [floor_mw, ceiling_mw, sign * band.lower_mw, sign * band.upper_mw]
    # A zone's range is its whole band as a rule, so its slider goes further to show what follows.
    beyond_mw = (band.upper_mw - band.lower_mw) / 4 if sign < 0 else 0
    return {
        "name": band.name,
        "sign": sign,
        "scheduledMw": sign * band.scheduled_mw,
        "floorMw": floor_mw,
        "ceilingMw": ceiling_mw,
        "leastMw": min(ends_mw) - beyond_mw,
        "mostMw": max(ends_mw) + beyond_mw,
    }


def _sources(case: Case, policy: Policy) -> list[Json]:
    """In the order of the gain's columns. Only a portfolio has a name of its own."""
    place, grouped = {ver: at for at, ver in enumerate(policy.ver_ids)}, portfolio_of(case)
    sources: list[Json] = [{"members": [at]} for ver, at in place.items() if ver not in grouped]
    for name, members in policy.portfolios.items():
        sources.append({"members": [place[ver] for ver in members], "name": f"portfolio {name}"})
    sources += [{"members": [len(place) + at]} for at in range(len(policy.zone_ids))]
    down_mw = policy.source_scheduled_mw - policy.source_floor_mw
    up_mw = policy.source_ceiling_mw - policy.source_scheduled_mw
    return [
        source | {"downMw": down, "upMw": up}
        for source, down, up in zip(sources, down_mw.tolist(), up_mw.tolist(), strict=True)
    ]


def _flows(
    case: Case, period: Period, policy: Policy, flows: list[Flow], shift_factors: ShiftFactors
) -> list[Json]:
    if not flows:
        return []
    bus = {each.id: at for at, each in enumerate(case.buses)}
    factors = shift_factors.of(flows)
    unit_buses = [bus[name] for name in plots.field((*case.generators, *case.storage), "bus")]
    by_input = factors @ _input_shares(case, period.index, bus)
    by_column = factors[:, unit_buses] @ policy.gain
    return [
        {
            "name": flow.name,
            "mw": flow.scheduled_mw,
            "limitsMw": [
                mw if mw < math.inf else None
                for mw in (flow.forward_limit_mw, flow.reverse_limit_mw)
            ],
            # MW of flow for each MW of an input, and for the units' answer to a column of the gain.
            "byInput": by_input[at].round(8).tolist(),
            "byColumn": by_column[at].round(8).tolist(),
        }
        for at, flow in enumerate(flows)
    ]


def _input_shares(case: Case, period: int, bus: dict[str, int]) -> sp.csr_array:
    """The share of each input that falls on each bus. A zone's loads share by their demand."""
    shares = sp.dok_array((len(bus), len(case.vers) + len(case.load_zones)), dtype=np.float64)
    for column, ver in enumerate(case.vers):
        shares[bus[ver.bus], column] = 1
    loads = {load.id: load for load in case.loads}
    for column, zone in enumerate(case.load_zones, len(case.vers)):
        demand_mw = np.array([at_period(loads[load].demand_mw, period) for load in zone.load_ids])
        for load, share in zip(zone.load_ids, demand_mw / demand_mw.sum(), strict=True):
            shares[bus[loads[load].bus], column] += share
    return shares.tocsr()


def _moves(period: Period, shown: list[int]) -> Json | None:
    every = unit_awards(period)
    units = [every[at] for at in shown]
    down_mw = (unit.lowest_mw - unit.mw for unit in units)
    up_mw = (unit.highest_mw - unit.mw for unit in units)
    traces = [
        plots.spans("reserve", down_mw, up_mw, PALE, 0.8),
        plots.bars("now", [0] * len(units), BLUE, width=0.5),
    ]
    note = plots.share_note(len(units), len(every), "with most reserve")
    ids = plots.field(units, "id")
    return plots.by_item("Units respond", "MW from schedule", ids, traces, note, barmode="overlay")
