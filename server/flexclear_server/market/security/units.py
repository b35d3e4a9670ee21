"""Proves each unit's capacity and ramps, with all its reserves called."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flexclear.v1.violation_pb2 import Violation
from flexclear_server.arrays import Floats
from flexclear_server.market.awards import Awards
from flexclear_server.market.market import Market
from flexclear_server.market.policies import LIFTED
from flexclear_server.market.security.limits import NEVER_RELAXED, Limits
from flexclear_server.market.security.storage import Levels, storage_levels
from flexclear_server.market.units import DOWN, UP

_SWITCHES = {UP: "start-up", DOWN: "shut-down"}


@dataclass(frozen=True)
class UnitExtremes:
    # By period, UP and DOWN, and unit: how far the policy can move it.
    move_mw: Floats
    # Likewise, with its reserve products called too.
    called_mw: Floats
    levels: Levels


def unit_extremes(market: Market, awards: Awards, *, exact: bool = True) -> UnitExtremes:
    """The true extremes or, unless `exact`, those that the policy's rows allow for."""
    policy = LIFTED if exact else market.policy
    move_mw = np.array([policy.reserve_mw(each) for each in awards.surrogates_mw])
    called_mw = move_mw + market.products.held_mw(awards.product_mw)
    levels = storage_levels(market, awards.dispatch.output_mw, called_mw)
    return UnitExtremes(move_mw, called_mw, levels)


def capacity_limits(market: Market, awards: Awards, extremes: UnitExtremes) -> Iterator[Limits]:
    units, products, output_mw = market.units, market.products, awards.dispatch.output_mw
    above_mw = output_mw + extremes.called_mw[:, UP] - units.high_mw
    below_mw = units.low_mw - output_mw + extremes.called_mw[:, DOWN]
    yield Limits(NEVER_RELAXED, "unit {} is {} MW above its maximum", units.ids, above_mw)
    yield Limits(NEVER_RELAXED, "unit {} is {} MW below its minimum", units.ids, below_mw)
    for minutes in np.unique(np.r_[market.response_minutes, products.response_minutes]):
        due_mw = products.held_mw(awards.product_mw, minutes)
        due_mw += extremes.move_mw * (market.response_minutes <= minutes)
        too_far_mw = (due_mw - units.ramp_mw_per_minute * minutes).max(axis=1)
        yield Limits(NEVER_RELAXED, "unit {} responds {} MW beyond its ramp", units.ids, too_far_mw)


def ramp_limits(market: Market, awards: Awards, extremes: UnitExtremes) -> Iterator[Limits]:
    units, output_mw = market.units, awards.dispatch.output_mw
    move_mw = extremes.move_mw * market.ramp_between_redispatches
    top_mw, bottom_mw = output_mw + move_mw[:, UP], output_mw - move_mw[:, DOWN]
    steps_mw = {
        "up": top_mw - np.vstack([units.initial_mw, bottom_mw[:-1]]),
        "down": np.vstack([units.initial_mw, top_mw[:-1]]) - bottom_mw,
    }
    has_own_limit = (
        units.starts & np.isfinite(units.startup_limit_mw),
        units.stops & np.isfinite(units.shutdown_limit_mw),
    )
    for direction, (name, step_mw) in enumerate(steps_mw.items()):
        step_mw[0, np.isnan(units.initial_mw)] = 0
        excess_mw = step_mw - market.step_cap_mw[:, direction]
        for words, applies in (
            (f"{{}} MW more ramp {name}", ~has_own_limit[direction]),
            (f"a {_SWITCHES[direction]} limit {{}} MW higher", has_own_limit[direction]),
        ):
            passed_mw = np.where(applies, excess_mw, 0)
            yield Limits(Violation.KIND_RAMP, f"unit {{}} needs {words}", units.ids, passed_mw)
