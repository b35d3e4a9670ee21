"""The policy that a controller gets, from a period's awards."""

import numpy as np

from flexclear.v1.clearing_pb2 import Period
from flexclear.v1.policy_pb2 import Policy
from flexclear_server.engine.results.figures import Figures


def write_policy(period: Period, figures: Figures) -> None:
    """The period must already hold the awards of its VERs, portfolios and zones."""
    market, t, awards, policy = figures.market, figures.t, figures.awards, period.policy
    sources = market.sources
    policy.period, policy.periods = t, market.periods
    policy.generator_ids.extend(market.units.ids)
    policy.ver_ids.extend(market.vers.ids)
    policy.generator_mw.extend(awards.dispatch.output_mw[t].tolist())
    policy.scheduled_mw.extend(ver.scheduled_mw for ver in period.vers)
    policy.floor_mw.extend(ver.floor_mw for ver in period.vers)
    policy.ceiling_mw.extend(ver.ceiling_mw for ver in period.vers)
    for portfolio, award in zip(sources.portfolios, period.portfolios, strict=True):
        policy.aggregate.portfolios.add(
            id=award.id,
            ver_indices=sources.member_vers[portfolio.members].tolist(),
            scheduled_mw=award.scheduled_mw,
            floor_mw=award.floor_mw,
            ceiling_mw=award.ceiling_mw,
        )
    for zone in period.load_zones:
        policy.aggregate.load_zones.add(
            id=zone.id, demand_mw=zone.demand_mw, down_mw=zone.down_mw, up_mw=zone.up_mw
        )

    law = policy if sources.are_all_lone_vers else policy.aggregate
    entries = awards.surrogates_mw[t].tocoo()
    gain = entries.data / awards.range_mw[t, entries.col]
    for matrix, values in ((law.surrogate, entries.data), (law.gain, gain)):
        matrix.row_index.extend(entries.row.tolist())
        matrix.column_index.extend(entries.col.tolist())
        matrix.values.extend(values.tolist())
    period.largest_gain = np.abs(gain).max(initial=0)
    period.gain_cap_price = max(figures.prices.duals.gain_cap, 0)


def mark_secure(policy: Policy, secure: bool) -> None:
    """A reader that does not know the aggregate law must never find the policy secure."""
    (policy.aggregate if policy.HasField("aggregate") else policy).secure = secure
