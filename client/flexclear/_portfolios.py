"""How a portfolio's ceiling and floor bear on its members in the field."""

from collections.abc import Sequence

import numpy as np

from flexclear._sparse import SparseMatrix
from flexclear._telemetry import Floats
from flexclear.v1.policy_pb2 import PortfolioRange


class Portfolios:
    """The portfolios of one policy. Each vector of VERs is in the policy's order."""

    def __init__(self, portfolios: Sequence[PortfolioRange], ver_scheduled_mw: Floats) -> None:
        members = [ver for portfolio in portfolios for ver in portfolio.ver_indices]
        owners = [at for at, portfolio in enumerate(portfolios) for _ in portfolio.ver_indices]
        ones, vers = [1.0] * len(members), len(ver_scheduled_mw)
        self._total = SparseMatrix(owners, members, ones, (len(portfolios), vers)).times
        self._to_members = SparseMatrix(members, owners, ones, (vers, len(portfolios))).times
        self._ver_scheduled_mw = ver_scheduled_mw
        self._floor_mw = np.array([portfolio.floor_mw for portfolio in portfolios], float)
        self._ceiling_mw = np.array([portfolio.ceiling_mw for portfolio in portfolios], float)
        #: The places of the VERs that are in no portfolio.
        self.alone = np.flatnonzero(np.bincount(np.array(members, np.intp), minlength=vers) == 0)

    def limit(self, output_mw: Floats) -> tuple[Floats, Floats, Floats]:
        """Each VER's accepted output and share of a shortfall, and each portfolio's total."""
        total_mw = self._total(output_mw)
        deviation_mw = output_mw - self._ver_scheduled_mw
        return (
            output_mw - self._shares(total_mw - self._ceiling_mw, deviation_mw),
            self._shares(self._floor_mw - total_mw, -deviation_mw),
            np.minimum(total_mw, self._ceiling_mw),
        )

    def _shares(self, excess_mw: Floats, deviation_mw: Floats) -> Floats:
        """Splits each positive excess among the members, by their positive deviations."""
        if not np.count_nonzero(excess_mw > 0):
            return np.zeros(deviation_mw.shape)
        deviation_mw = np.maximum(deviation_mw, 0)
        whole_mw = self._total(deviation_mw)
        part_mw = np.minimum(np.maximum(excess_mw, 0), whole_mw)
        # Only an absurd measurement makes the whole infinite. Its own floor then flags it.
        divisible = (whole_mw > 0) & np.isfinite(whole_mw)
        fraction = np.divide(part_mw, whole_mw, out=np.zeros(whole_mw.shape), where=divisible)
        return deviation_mw * self._to_members(fraction)
