"""The answer to one re-dispatch query."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from flexclear._telemetry import Floats

# A floor comes from a solver, so an output at the low forecast may lie a rounding error below it.
_TOLERANCE_MW = 1e-6
_NO_ZONES = np.zeros(0)


@dataclass(slots=True, eq=False)
class Redispatch:
    """Set points for one vector of measurements. For a batch, each array has a row per vector."""

    #: The clearing whose policy gave this answer.
    clearing_id: str
    #: The period of that policy, from 0.
    period: int
    #: The order of `generator_mw`: generators, then storage units.
    generator_ids: tuple[str, ...]
    #: Each unit's set point.
    generator_mw: Floats
    #: The query's VERs, in the order of the next three arrays.
    ver_ids: tuple[str, ...]
    #: What is available, up to the ceilings of the VER and of its portfolio.
    accepted_mw: Floats
    #: Above those ceilings: not to be delivered.
    curtailed_mw: Floats
    #: Below the VER's floor or, if more, its share of what its portfolio lacks of its floor.
    shortfall_mw: Floats
    #: The policy passes limits at penalty prices.
    relaxed: bool
    #: The policy's period has ended, or its clearing was withdrawn.
    expired: bool
    #: VERs of the policy without a finite value, each taken to be on schedule.
    missing_ver_ids: tuple[str, ...] = ()
    #: VERs of the query that the policy does not have. They move no unit and get 0 MW.
    unknown_ver_ids: tuple[str, ...] = ()
    #: From a controller or a server: how long ago the policy was last known to be the latest.
    stale_seconds: float = 0.0
    #: Demand that these set points leave unserved; negative for a surplus. Outside a range, the
    #: units give the response at its edge, and this is the rest.
    unbalanced_mw: float | Floats = 0.0
    #: The query's load zones, in the order of `beyond_band_mw`.
    zone_ids: tuple[str, ...] = ()
    #: Each zone's demand above its band; negative below it.
    beyond_band_mw: Floats = field(default_factory=lambda: _NO_ZONES)
    #: Zones of the policy without a finite value, each taken to be at its forecast.
    missing_zone_ids: tuple[str, ...] = ()
    #: Zones of the query that the policy does not have. They move no unit.
    unknown_zone_ids: tuple[str, ...] = ()
    #: From a controller or a server: the market follows this clearing and period now.
    in_force: bool = False
    #: From a controller: the policy's period has not begun.
    early: bool = False

    @property
    def secure(self) -> bool:
        """Whether all these set points are proven to balance and to keep every limit."""
        return not (
            self.relaxed
            or self.expired
            or self.early
            or self.missing_ver_ids
            or self.unknown_ver_ids
            or self.missing_zone_ids
            or self.unknown_zone_ids
            or np.count_nonzero(self.shortfall_mw > _TOLERANCE_MW)
            or (self.zone_ids and np.count_nonzero(abs(self.beyond_band_mw) > _TOLERANCE_MW))
        )

    @property
    def within_ranges(self) -> np.bool_ | NDArray[np.bool_]:
        """For each vector, whether no output is below a floor and no demand beyond a band."""
        short = np.any(self.shortfall_mw > _TOLERANCE_MW, axis=-1)
        beyond = np.any(abs(self.beyond_band_mw) > _TOLERANCE_MW, axis=-1)
        within: np.bool_ | NDArray[np.bool_] = ~(short | beyond)
        return within
