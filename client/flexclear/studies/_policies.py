"""The ways of running a market that studies set side by side."""

from flexclear.studies._running import copied
from flexclear.uncertainty import without_portfolios
from flexclear.v1.case_pb2 import Case
from flexclear.v1.options_pb2 import Options
from flexclear.v1.request_pb2 import ClearRequest

# The surrogate policy, with the portfolios dissolved.
PLANTS_ALONE = "plants-alone"
POLICIES = {
    "dispatch-only": Options.POLICY_UNSPECIFIED,
    "fixed-participation": Options.POLICY_FIXED_PARTICIPATION,
    "surrogate": Options.POLICY_SURROGATE,
    "lifted": Options.POLICY_LIFTED,
    PLANTS_ALONE: Options.POLICY_SURROGATE,
}


def policies_for(case: Case) -> list[str]:
    """Without portfolios, plants alone would only repeat the surrogate policy."""
    return [name for name in POLICIES if name != PLANTS_ALONE or case.portfolios]


def under_policy(request: ClearRequest, name: str) -> ClearRequest:
    """A copy of `request` that differs only as far as the policy needs."""
    variant = without_portfolios(request).request if name == PLANTS_ALONE else copied(request)
    options = variant.options
    options.policy = POLICIES[name]
    if name == "dispatch-only":
        options.mode = Options.MODE_DISPATCH_ONLY
        options.symmetric_ranges = options.ramp_between_redispatches = False
        options.ClearField("given_dispatch")
        options.ClearField("max_gain")
    elif options.mode == Options.MODE_DISPATCH_ONLY:
        options.mode = Options.MODE_CO_OPTIMIZE
    return variant
