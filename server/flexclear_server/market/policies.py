"""The kinds of policy, by what sets them apart."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from flexclear.v1.options_pb2 import Options
from flexclear_server.arrays import Floats, Ints
from flexclear_server.market.units import DOWN, UP


@dataclass(frozen=True)
class PolicyKind:
    # Whether its rows use that a source is never above and below its schedule at once.
    lifted: bool = False
    # Whether the units' shares are given, as participation factors, rather than chosen.
    fixed_gain: bool = False

    def pi_of_side(self, side_count: int) -> Ints:
        """Which π bounds each side's effect in a row: its own, or the one of its source."""
        return np.arange(side_count) % max(1, side_count // 2 if self.lifted else side_count)

    def rise_mw(self, effect_mw: Floats) -> Floats:
        """Σ π: the rise of each row that the policy allows for, from its effects by side."""
        if self.lifted:
            effect_mw = np.maximum(*np.split(effect_mw, 2, axis=-1))
        rise_mw: Floats = np.maximum(effect_mw, 0).sum(axis=-1)
        return rise_mw

    def fall_mw(self, effect_mw: Floats) -> Floats:
        """`rise_mw` of minus the effects."""
        if self.lifted:
            effect_mw = np.minimum(*np.split(effect_mw, 2, axis=-1))
        fall_mw: Floats = -np.minimum(effect_mw, 0).sum(axis=-1)
        return fall_mw

    def reserve_mw(self, surrogate_mw: sp.csr_array) -> Floats:
        """`rise_mw` of Ĝ and of −Ĝ, by UP and DOWN and unit, without making Ĝ dense."""
        (units, sides), entries = surrogate_mw.shape, surrogate_mw.tocoo()
        places, place = np.unique(
            entries.row.astype(np.int64) * sides + self.pi_of_side(sides)[entries.col],
            return_inverse=True,
        )
        moves_mw = np.zeros((2, len(places)))
        np.maximum.at(moves_mw[UP], place, entries.data)
        np.maximum.at(moves_mw[DOWN], place, -entries.data)
        unit = places // max(1, sides)
        return np.array([np.bincount(unit, each, units) for each in moves_mw], float)


# It counts no more than can happen, so it also gives the true extremes of any policy.
LIFTED = PolicyKind(lifted=True)

POLICY_KINDS = {
    Options.POLICY_SURROGATE: PolicyKind(),
    Options.POLICY_LIFTED: LIFTED,
    Options.POLICY_FIXED_PARTICIPATION: PolicyKind(fixed_gain=True),
}
