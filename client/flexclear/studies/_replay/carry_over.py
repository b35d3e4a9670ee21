"""What one interval hands to the next: outputs, stored energy, and which units run."""

from collections.abc import Collection, Sequence

import numpy as np

from flexclear._shared.defaults import interval_minutes_of
from flexclear.studies._costs import in_period
from flexclear.studies._replay.journal import State
from flexclear.studies._replay.power_flow import Floats, optional
from flexclear.studies._replay.timeline import Timeline
from flexclear.studies._replay.unit_audit import stored_mwh
from flexclear.v1.case_pb2 import Case


class Switching:
    """When each generator is off, by the case's own `online` or by commitment's `offline_ids`."""

    def __init__(self, timeline: Timeline, offline_ids: Sequence[Collection[str]]) -> None:
        self._offline_ids = offline_ids
        # For each unit that has a shutdown limit, the intervals in which it is off.
        self._off: dict[str, list[int]] = {}
        if any(unit.HasField("shutdown_limit_mw") for unit in timeline.request(0).case.generators):
            self._off = {
                unit.id: [
                    index
                    for index in range(timeline.intervals)
                    if self._is_switched_off(unit.id, index)
                    or not in_period(unit.online, index, True)
                ]
                for unit in timeline.request(0, timeline.intervals).case.generators
                if unit.HasField("shutdown_limit_mw")
            }

    def apply(self, case: Case, index: int) -> None:
        """Switches units off, and brings those that will stop down to their shutdown limits."""
        minutes = interval_minutes_of(case)
        for unit in case.generators:
            if self._is_switched_off(unit.id, index) and unit.HasField("commitment"):
                unit.online[:] = [False]
            stop = next((off for off in self._off.get(unit.id, ()) if off >= index), index)
            if stop > index:
                ramp_mw = optional(unit, "ramp_down_mw_per_minute") * minutes
                later_mw = ramp_mw * (stop - index - 1) if stop > index + 1 else 0
                lowest_mw = max(
                    in_period(unit.min_mw_by_period, 0, unit.min_mw),
                    optional(unit, "initial_mw", -np.inf) - ramp_mw,
                )
                highest_mw = in_period(unit.max_mw_by_period, 0, unit.max_mw)
                cap_mw = max(unit.shutdown_limit_mw + later_mw, lowest_mw)
                unit.max_mw_by_period[:] = [min(highest_mw, cap_mw)]

    def _is_switched_off(self, unit_id: str, index: int) -> bool:
        return bool(self._offline_ids) and unit_id in self._offline_ids[index]


def start_from(case: Case, state: State) -> None:
    for unit, mw in zip(case.generators, state.generator_mw, strict=False):
        unit.ClearField("initial_mw")
        if mw is not None:
            unit.initial_mw = mw
        if mw is None or unit.commitment.initially_off:
            unit.commitment.initially_off = mw is None
    for store, mwh in zip(case.storage, state.stored_mwh, strict=False):
        store.initial_mwh = min(max(mwh, store.min_mwh), store.max_mwh)


def state_after(case: Case, unit_mw: Floats) -> State:
    """`unit_mw` has the set points for each sample of the interval."""
    last_mw = zip(case.generators, unit_mw[-1].tolist(), strict=False)
    return State(
        [mw if all(unit.online) else None for unit, mw in last_mw],
        stored_mwh(case, unit_mw)[-1].tolist(),
    )


def state_if_uncleared(case: Case, state: State) -> State:
    """Units hold their outputs, except that those that were to stop have stopped."""
    pairs = zip(case.generators, state.generator_mw, strict=False)
    return State([mw if all(unit.online) else None for unit, mw in pairs], state.stored_mwh)
