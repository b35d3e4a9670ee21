"""A clearing's status, and its message and warnings in words."""

import math

import numpy as np

from flexclear.v1 import clearing_pb2
from flexclear.v1.clearing_pb2 import Clearing
from flexclear.v1.violation_pb2 import Violation
from flexclear_server.engine.solve.choices import subject
from flexclear_server.engine.solve.diagnosis import Diagnosis
from flexclear_server.engine.solve.stages import Outcome
from flexclear_server.engine.solve.ties import tie_warning
from flexclear_server.intake.working_unit import WorkingUnit

MOST_CONFLICTS = 1_000
# Above this gain, a small error in a measurement moves units a long way.
_CALM_GAIN = 10.0


def write_verdict(clearing: Clearing, outcome: Outcome, ignored: list[Violation]) -> None:
    """The clearing must hold its periods and gaps. `ignored` are line limits that do not hold."""
    relaxations = [each for period in clearing.periods for each in period.relaxations]
    doubt = _doubt(clearing, outcome)
    clearing.status = clearing_pb2.STATUS_FEASIBLE if doubt else clearing_pb2.STATUS_OPTIMAL
    if relaxations:
        clearing.status = clearing_pb2.STATUS_RELAXED
        also = f", and {doubt}" if doubt else ""
        clearing.message = f"Not secure. Cleared with limits relaxed{also}: {listed(relaxations)}"
    elif ignored:
        clearing.message = f"Not secure, and {doubt}." if doubt else "Optimal, but not secure."
    else:
        clearing.message = f"Secure, but {doubt}." if doubt else "Secure and optimal."
    if ignored:
        warning = f"Line limits were ignored, and do not hold: {listed(ignored)}"
        clearing.message += f" {warning}"
        clearing.warnings.append(warning)
    if clearing.HasField("price_error_bound") and not clearing.prices_final:
        clearing.warnings.append(
            f"Prices are not final: each is proven to within {clearing.price_error_bound:,.2f} "
            "$/MWh. A smaller `relative_gap` narrows that."
        )
    clearing.warnings.extend(_gain_warnings(clearing))
    if warning := tie_warning(outcome.solution):
        clearing.warnings.append(warning)
    clearing.ties_broken = not warning


def infeasible(diagnosis: Diagnosis, unit: WorkingUnit) -> Clearing:
    conflicts = [*map(unit.to_mw, diagnosis.conflicts)]
    note = ", whichever units run" if diagnosis.covers_commitment else ""
    cause = listed(conflicts) if conflicts else "its cause was not found."
    if conflicts and diagnosis.blames_switching:
        cause += (
            " It would also clear without the minimum outputs, ramps and minimum up and down "
            "times of the units that have a commitment."
        )
    return Clearing(
        status=clearing_pb2.STATUS_INFEASIBLE,
        message=f"No clearing keeps every limit{note}: {cause}",
        conflicts=conflicts[:MOST_CONFLICTS],
    )


def listed(violations: list[Violation]) -> str:
    largest = sorted(violations, key=lambda each: -each.mw)[:3]
    rest = f"; and {len(violations) - 3:,} more" if len(violations) > 3 else ""
    return "; ".join(each.description for each in largest) + rest + "."


def _doubt(clearing: Clearing, outcome: Outcome) -> str:
    """Why the clearing may not be the optimum. Empty if it is proven."""
    gap = clearing.relative_gap
    if not outcome.solution.converged:
        if not math.isfinite(gap):
            return "stopped early with no bound proven"
        return f"stopped early within {gap:.3%} of the optimum"
    if not outcome.choice_gap:
        return ""
    saving = f"could save up to {gap:.3%}" if math.isfinite(gap) else "may be cheaper"
    chosen = subject(outcome.market, outcome.commitment is not None)
    return f"not proven optimal, as another choice of {chosen} {saving}"


def _gain_warnings(clearing: Clearing) -> list[str]:
    steep = [period for period in clearing.periods if period.largest_gain > _CALM_GAIN + 1e-6]
    if not steep:
        return []
    worst = max(steep, key=lambda period: period.largest_gain)
    policy = worst.policy
    gain = (policy.aggregate if policy.HasField("aggregate") else policy).gain
    unit = policy.generator_ids[gain.row_index[int(np.abs(gain.values).argmax())]]
    others = f" Gains pass {_CALM_GAIN:g} in {len(steep)} periods." if len(steep) > 1 else ""
    return [
        f"Unit {unit} has a gain of {worst.largest_gain:,.1f} in period {worst.index}: it moves "
        f"that many MW for each MW of a deviation.{others} The option `max_gain` caps this."
    ]
