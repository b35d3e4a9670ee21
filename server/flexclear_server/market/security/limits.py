"""How the proof states a family of limits, and turns what passes them into violations."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from flexclear.v1.violation_pb2 import Violation
from flexclear_server.arrays import Floats
from flexclear_server.market.market import Kind

TOLERANCE_MW = 5e-5
# The kind of a limit that no penalty can relax.
NEVER_RELAXED = Violation.KIND_UNSPECIFIED


class Limits(NamedTuple):
    kind: Kind
    # A sentence with a place for the id, and one for the MW.
    words: str
    ids: Sequence[str]
    # By period and id.
    excess_mw: Floats

    def violations(self) -> Iterator[Violation]:
        # Written so that NaN counts as a violation.
        for period, item in np.argwhere(~(self.excess_mw <= TOLERANCE_MW)).tolist():
            name, mw = self.ids[item], self.excess_mw[period, item]
            description = describe(self.words, name, mw, period)
            yield Violation(kind=self.kind, period=period, id=name, mw=mw, description=description)


def describe(words: str, item_id: str, mw: float, period: int) -> str:
    return f"{words.format(item_id, amount(mw))} in period {period}"


def amount(mw: float) -> str:
    """Rounded up, so that a limit that is widened by this much holds."""
    if not 0 < mw < math.inf:
        return f"{mw:g}"
    decimals = max(1, 1 - math.floor(math.log10(mw)))
    rounded = math.ceil(round(mw * 10**decimals, 5)) / 10**decimals
    return f"{rounded:.1f}" if rounded >= 1 else f"{rounded:.2g}"
