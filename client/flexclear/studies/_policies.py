"""The four ways of running a market that studies set side by side."""

from flexclear.studies._running import copied
from flexclear.v1.options_pb2 import Options
from flexclear.v1.request_pb2 import ClearRequest

POLICIES = {
    "dispatch-only": Options.POLICY_UNSPECIFIED,
    "fixed-participation": Options.POLICY_FIXED_PARTICIPATION,
    "surrogate": Options.POLICY_SURROGATE,
    "lifted": Options.POLICY_LIFTED,
}


def under_policy(request: ClearRequest, name: str) -> ClearRequest:
    """A copy of `request` that differs only as far as the policy needs."""
    variant = copied(request)
    options = variant.options
    options.policy = POLICIES[name]
    if name == "dispatch-only":
        options.mode = Options.MODE_DISPATCH_ONLY
        options.symmetric_ranges = options.ramp_between_redispatches = False
        options.ClearField("given_dispatch")
    elif options.mode == Options.MODE_DISPATCH_ONLY:
        options.mode = Options.MODE_CO_OPTIMIZE
    return variant
