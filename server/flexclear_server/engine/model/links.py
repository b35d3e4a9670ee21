"""A lossy DC link runs one way at a time. Both flows at once would only burn power."""

import pyomo.core as pyo

from flexclear_server.engine.model import Expression, Model


def one_way_links(m: Model) -> None:
    """forward ≤ max·z and reverse ≤ −min·(1 − z), with z binary."""
    links, flow = m.market.links, m.injections.link_mw
    is_forward = m.variables("link_forward", 0, 1, links.can_burn)
    for variable in is_forward.values():
        variable.domain = pyo.Binary

    def rule(t: int, f: int) -> Expression:
        is_reverse, link = divmod(f, len(links.ids))
        is_open = 1 - is_forward[t, link] if is_reverse else is_forward[t, link]
        return flow[t, f] <= flow[t, f].ub * is_open

    m.constraints(
        "one_way", ((t, f) for t, f in flow if (t, f % len(links.ids)) in is_forward), rule
    )
