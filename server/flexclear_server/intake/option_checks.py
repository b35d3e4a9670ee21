"""What makes options sound, on their own and together."""

from flexclear.v1.case_pb2 import Case
from flexclear.v1.options_pb2 import Options
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.intake.checks import Place
from flexclear_server.intake.grid import SINGLE_OUTAGE_PREFIX


def check_options(options: Place, request: ClearRequest) -> None:
    for field in ("mode", "policy", "objective", "method"):
        value = getattr(options.message, field)
        enum = Options.DESCRIPTOR.enum_types_by_name[field.capitalize()]
        if value not in enum.values_by_number:
            options.fault(field, f"this server knows no {field} number {value}")
    options.number_or_default("segments", 1, 1_000)
    options.number("time_limit_seconds", 0)
    options.number_or_default("relative_gap", 1e-9, 1)
    if options.message.HasField("max_gain"):
        options.number("max_gain", 1)
    for penalty, _ in options.message.penalties.ListFields():
        options.child("penalties").number(penalty.name, 1e-6)
    _check_combinations(options, request.case)
    _check_given_dispatch(options, request)
    _check_worst_cases(options.child("worst_cases"), request.case)


def _check_combinations(place: Place, case: Case) -> None:
    options: Options = place.message
    if options.mode == Options.MODE_DISPATCH_ONLY:
        for field, is_set in (
            ("policy", options.policy > Options.POLICY_SURROGATE),
            ("symmetric_ranges", options.symmetric_ranges),
            ("ramp_between_redispatches", options.ramp_between_redispatches),
            ("max_gain", options.HasField("max_gain")),
        ):
            if is_set:
                place.fault(field, "needs ranges, and MODE_DISPATCH_ONLY has none")
    searches = (Options.MODE_RANGE_SEARCH, Options.MODE_RANGE_SEARCH_AT_BEST_COST)
    if options.mode in searches and options.penalties.ListFields():
        place.fault("penalties", "a range search has no costs to weigh a penalty against")
    if options.given_dispatch and options.mode != Options.MODE_RANGE_SEARCH:
        place.fault("given_dispatch", "is for MODE_RANGE_SEARCH only")
    if options.given_dispatch and case.reserve_products:
        place.fault("given_dispatch", "does not say which units hold the case's reserve products")
    if options.ignore_line_limits and (case.contingencies or options.all_single_outages):
        place.fault("ignore_line_limits", "contradicts outages, which are limits on lines")
    if options.commit_units and options.given_dispatch:
        place.fault("commit_units", "contradicts given_dispatch, which says which units run")
    if options.commit_units and not any(unit.HasField("commitment") for unit in case.generators):
        place.fault("commit_units", "no generator has a commitment, so none may be switched")
    if options.all_single_outages:
        generated = {SINGLE_OUTAGE_PREFIX + line.id: [line.id] for line in case.lines}
        for outage in case.contingencies:
            if generated.get(outage.id, outage.line_ids) != outage.line_ids:
                place.fault("all_single_outages", f"needs the id of contingency {outage.id!r}")


def _check_given_dispatch(options: Place, request: ClearRequest) -> None:
    if not options.message.given_dispatch:
        return
    case = request.case
    resources = [item.id for items in (case.generators, case.storage, case.vers) for item in items]
    for name in {link.id for link in case.dc_links}.intersection(resources):
        options.fault(
            "given_dispatch", f"cannot tell DC link {name!r} from the unit or VER of that id"
        )
    resources += [link.id for link in case.dc_links]
    allowed = {*resources, *(bid.load_id for bid in request.bids.demand_bids)}
    given: set[str] = set()
    for entry in options.each("given_dispatch", "dispatch of", "resource_id", given):
        entry.known("resource_id", "generator, storage unit, VER, DC link or bidding load", allowed)
        entry.series("mw", max(1, case.periods))
    for name in resources:
        if name not in given:
            options.fault("given_dispatch", f"has no entry for {name!r}")


def _check_worst_cases(wanted: Place, case: Case) -> None:
    if wanted.message.line_ids:
        lines = {line.id for line in case.lines} | {each.id for each in case.interfaces}
        wanted.all_known("line_ids", "line", lines, wanted.message.line_ids)
    if wanted.message.generator_ids:
        units = {unit.id for units in (case.generators, case.storage) for unit in units}
        wanted.all_known("generator_ids", "unit", units, wanted.message.generator_ids)
