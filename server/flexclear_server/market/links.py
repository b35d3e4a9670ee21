"""DC links. Each has two flows that are never negative: all forward ones, then all reverse ones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Links:
    ids: list[str]
    from_bus: Ints
    to_bus: Ints
    # By period and link, positive in the forward direction.
    min_mw: Floats
    max_mw: Floats
    # By flow: the share of it that arrives.
    efficiency: Floats
    no_load_loss_mw: Floats
    # By period and flow, in $/MWh.
    price: Floats
    # By period and link: the one direction in which a lossy link may run. None while undecided.
    forward: Bools | None = None

    @property
    def round_trip_loss(self) -> Floats:
        """The share of a flow that is lost if what arrives is sent back."""
        loss: Floats = (1 - self.efficiency.reshape(2, -1).prod(axis=0)).round(9)
        return loss

    @property
    def can_burn(self) -> Bools:
        """By period and link: whether running both ways at once would waste power."""
        return (self.round_trip_loss > 0) & (self.min_mw < 0) & (self.max_mw > 0)

    @cached_property
    def low_mw(self) -> Floats:
        low_mw: Floats = np.maximum(np.hstack([self.min_mw, -self.max_mw]), 0)
        return low_mw

    @cached_property
    def high_mw(self) -> Floats:
        high_mw: Floats = np.hstack([self.max_mw, -self.min_mw]) * self.is_open
        return high_mw

    @cached_property
    def is_open(self) -> Bools:
        """By period and flow: whether the link may run that way."""
        is_open = np.hstack([self.max_mw > 0, self.min_mw < 0])
        if self.forward is not None:
            is_open &= ~np.hstack([self.can_burn & ~self.forward, self.can_burn & self.forward])
        return is_open

    @cached_property
    def receiving_bus(self) -> Ints:
        """By flow."""
        return np.concatenate([self.to_bus, self.from_bus])

    def flows_mw(self, net_mw: Floats) -> Floats:
        """The two flows of links that run one way."""
        flows_mw: Floats = np.maximum(np.hstack([net_mw, -net_mw]), 0)
        return flows_mw

    def net_mw(self, link_mw: Floats) -> Floats:
        net_mw: Floats = np.subtract(*np.split(link_mw, 2, axis=-1))
        return net_mw

    def circulating_mw(self, link_mw: Floats) -> Floats:
        """The forward flow that is sent straight back."""
        forward_mw, reverse_mw = np.split(link_mw, 2, axis=-1)
        circulating_mw: Floats = np.minimum(
            forward_mw, reverse_mw / self.efficiency[: len(self.ids)]
        )
        return circulating_mw

    def netted_mw(self, link_mw: Floats) -> Floats:
        """The same injections without flows that cancel, which cost a lossless link nothing."""
        idle_mw = self.circulating_mw(link_mw) * (self.round_trip_loss == 0)
        netted_mw: Floats = link_mw - np.hstack(
            [idle_mw, idle_mw * self.efficiency[: len(self.ids)]]
        )
        return netted_mw

    def incidence(self, bus_count: int) -> sp.csc_array:
        """What each bus receives for each MW of each flow."""
        flows = np.arange(len(self.efficiency))
        buses = np.r_[self.from_bus, self.to_bus, self.receiving_bus]
        shares = np.r_[-np.ones(len(flows)), self.efficiency]
        return sp.csc_array((shares, (buses, np.tile(flows, 2))), (bus_count, len(flows)))
