"""The outputs and demands that drive a flow or a unit to its extremes."""

from collections.abc import Iterator

import numpy as np

from flexclear.v1.clearing_pb2 import WorstCase
from flexclear.v1.options_pb2 import WorstCaseRequest
from flexclear_server.arrays import Floats
from flexclear_server.market.awards import Awards
from flexclear_server.market.grid import INTACT
from flexclear_server.market.market import Market
from flexclear_server.market.response import PortfolioResponse


def worst_cases(
    market: Market, awards: Awards, t: int, wanted: WorstCaseRequest
) -> Iterator[WorstCase]:
    if not wanted.line_ids and not wanted.generator_ids:
        return
    grid, sources, count = market.grid, market.sources, len(market.sources.ids)
    groups = awards.response(market, t, exact=True)
    ends_mw = np.vstack([np.zeros(count), (sources.side_sign * awards.range_mw[t]).reshape(2, -1)])

    def deviations_mw(effects_mw: list[Floats]) -> tuple[Floats, Floats]:
        """Those of the VERs and of the zones' injections that raise the subject most."""
        by_source_mw, by_ver_mw = np.zeros(count), np.zeros(len(market.vers.ids))
        for group, effect_mw in zip(groups, effects_mw, strict=True):
            if isinstance(group, PortfolioResponse):
                members = sources.member_vers[group.portfolio.members]
                by_ver_mw[members] = group.worst_case(effect_mw[None])[1][0]
            else:
                choices_mw = np.vstack([0 * group.sources, effect_mw.reshape(2, -1).round(9)])
                by_source_mw[group.sources] = ends_mw[choices_mw.argmax(axis=0), group.sources]
        by_ver_mw[sources.lone_vers] = by_source_mw[: len(sources.lone_vers)]
        return by_ver_mw, by_source_mw[sources.zones]

    def extremes(case: WorstCase, effects_mw: list[Floats]) -> WorstCase:
        for sign, vers, zones in (
            (-1, case.ver_mw_at_lowest, case.zone_mw_at_lowest),
            (1, case.ver_mw_at_highest, case.zone_mw_at_highest),
        ):
            by_ver_mw, by_zone_mw = deviations_mw([sign * each for each in effects_mw])
            vers.extend(awards.dispatch.schedule_mw[t] + by_ver_mw)
            zones.extend(sources.zone_demand_mw[t] - by_zone_mw)
        return case

    flowgates = {name: index for index, name in enumerate(grid.flowgate_ids)}
    for name in wanted.line_ids:
        weights = grid.line_weights(np.array([flowgates[name]]), np.array([INTACT]))
        factors = grid.network.shift_factors(weights)[0]
        yield extremes(WorstCase(line_id=name), [factors @ group.injection_mw for group in groups])
    for name in wanted.generator_ids:
        move_mw = awards.surrogates_mw[t][[market.units.ids.index(name)]].toarray()[0]
        yield extremes(
            WorstCase(generator_id=name), [group.unit_effects(move_mw) for group in groups]
        )
