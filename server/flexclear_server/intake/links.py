"""DC links: what makes them sound, and their arrays."""

from collections.abc import Sequence

import numpy as np

from flexclear.v1.case_pb2 import DcLink
from flexclear_server.intake.checks import Place
from flexclear_server.intake.fields import by_period, indices
from flexclear_server.intake.grid import check_ends
from flexclear_server.market.links import Links


def check_link(link: Place, buses: set[str], periods: int) -> None:
    known_faults = len(link.faults)
    check_ends(link, buses)
    min_mw, max_mw = link.series_or([0], "min_mw", periods), link.series("max_mw", periods)
    link.ordered(min_mw=min_mw, max_mw=max_mw)
    link.number("loss_share", -99, 0.999)
    link.number("reverse_loss_share", -999, 0.999)
    link.number("no_load_loss_mw")
    price = link.series_or([0], "price", periods)
    reverse_price = link.series_or(price, "reverse_price", periods)
    if len(link.faults) > known_faults:
        return
    # The model has a flow for each direction. If a round trip paid, it would run both at once.
    is_two_way = (np.array(min_mw) < 0) & (np.array(max_mw) > 0)
    forward, reverse = _efficiencies(link.message)
    if is_two_way.any() and forward * reverse > 1 + 1e-9:
        link.fault("reverse_loss_share", "with `loss_share`, a round trip would gain power")
    if (is_two_way & (np.add(price, forward * np.array(reverse_price)) < -1e-9)).any():
        link.fault("reverse_price", "with `price`, a round trip would earn money")


def read_links(links: Sequence[DcLink], periods: int, buses: dict[str, int]) -> Links:
    prices = [link.price or [0.0] for link in links]
    prices += [link.reverse_price or link.price or [0.0] for link in links]
    return Links(
        ids=[link.id for link in links],
        from_bus=indices(buses, (link.from_bus for link in links)),
        to_bus=indices(buses, (link.to_bus for link in links)),
        min_mw=by_period([link.min_mw or [0.0] for link in links], periods),
        max_mw=by_period([link.max_mw for link in links], periods),
        efficiency=np.array([_efficiencies(link) for link in links]).T.ravel(),
        no_load_loss_mw=np.array([link.no_load_loss_mw for link in links]),
        price=by_period(prices, periods),
    )


def _efficiencies(link: DcLink) -> tuple[float, float]:
    reverse = link.reverse_loss_share if link.HasField("reverse_loss_share") else link.loss_share
    return 1 - link.loss_share, 1 - reverse
