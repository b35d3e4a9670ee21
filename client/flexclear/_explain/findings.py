"""What a clearing found, in a few sentences."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from statistics import fmean

from flexclear._explain.flows import Flow, described, intact_flows, name_of, outage_flows
from flexclear._explain.sources import (
    curtailed_mw,
    range_awards,
    range_name,
    supply_sources,
    ver_bands,
)
from flexclear._explain.words import NEGLIGIBLE, amount, counted, first_of, listed
from flexclear._shared.defaults import interval_minutes_of
from flexclear.v1.case_pb2 import Case
from flexclear.v1.clearing_pb2 import Clearing, Period, RangeLimit
from flexclear.v1.options_pb2 import Options
from flexclear.v1.request_pb2 import ClearRequest
from flexclear.v1.violation_pb2 import Violation

_MODES = {
    Options.MODE_DISPATCH_ONLY: "Energy is cleared alone, without ranges,",
    Options.MODE_RANGE_SEARCH: "The widest ranges are sought around a fixed dispatch",
    Options.MODE_RANGE_SEARCH_AT_BEST_COST: "The widest ranges are sought at the least cost",
}
_POLICIES = {
    Options.POLICY_LIFTED: "the lifted policy",
    Options.POLICY_FIXED_PARTICIPATION: "fixed participation",
}
_UNIT_LIMITS = {
    RangeLimit.KIND_RAMP: "the ramp rate of",
    RangeLimit.KIND_CAPACITY: "the capacity of",
    RangeLimit.KIND_STORED_ENERGY: "the energy in",
    RangeLimit.KIND_RESERVE_OFFER: "the reserve offer of",
}


def findings(
    request: ClearRequest, clearing: Clearing, notes: Sequence[str] = ()
) -> list[tuple[str, str]]:
    """A paragraph on each topic. Of the import's `notes`, it holds those on invented figures."""
    case, periods = request.case, clearing.periods
    topics: dict[str, Iterable[str]] = {
        "market": _market(request),
        "assumed": filter(is_invented, notes),
    }
    if clearing.conflicts:
        topics["conflicts"] = [
            f"What keeps it from clearing: {_largest(case, clearing.conflicts)}."
        ]
    if relaxations := [each for period in periods for each in period.relaxations]:
        topics["relaxed"] = [f"At penalty prices, {_largest(case, relaxations)}."]
    if periods:
        topics |= {
            "energy": _energy(clearing),
            "flexibility": _flexibility(request, clearing),
            "reserves": _reserve_products(periods),
            "curtailment": _curtailment(case, periods),
            "limits": (*_network_limits(request, periods), *_unit_limits(periods)),
        }
    paragraphs = ((topic, " ".join(sentences)) for topic, sentences in topics.items())
    return [(topic, text) for topic, text in paragraphs if text]


def is_invented(note: str) -> bool:
    """Whether an import's note is about figures that no source gave, on which a finding rests."""
    return "made-up" in note or note.startswith("Assumed")


def contents(case: Case) -> str:
    """What the case holds, such as "6 buses, 7 lines and 3 generators"."""
    counts = [
        (len(case.buses), "bus", "buses"),
        (len(case.lines), "line", ""),
        (len(case.dc_links), "DC link", ""),
        (len(case.interfaces), "interface", ""),
        (len(case.generators), "generator", ""),
        (len(case.storage), "storage unit", ""),
        (len(case.vers), "wind or solar plant (VER)", "wind or solar plants (VERs)"),
        (len(case.portfolios), "portfolio", ""),
        (len(case.load_zones), "load zone", ""),
    ]
    return listed([counted(*each) for each in counts if each[0]], None) or "nothing yet"


def _market(request: ClearRequest) -> Iterator[str]:
    case, options = request.case, request.options
    has_ranges = options.mode != Options.MODE_DISPATCH_ONLY
    what = _MODES.get(options.mode, "Energy and flexibility are cleared together")
    if has_ranges:
        what += f", under {_POLICIES.get(options.policy, 'the surrogate policy')},"
    minutes = interval_minutes_of(case)
    when = f"{counted(case.periods or 1, 'period')} of {minutes:g} minutes"
    if case.HasField("start_time"):
        when += f" from {case.start_time.ToDatetime():%Y-%m-%d %H:%M} UTC"
    yield f"{what} for {when}. The case has {contents(case)}."
    if has_ranges and case.response_minutes not in (0, minutes):
        yield f"Units have {case.response_minutes:g} minutes to respond."
    outages = [counted(len(case.contingencies), "listed outage")] if case.contingencies else []
    if options.all_single_outages:
        outages.append("the loss of any one line that does not split the network")
    if outages:
        yield f"Limits must also hold after {listed(outages)}."


def _largest(case: Case, violations: Sequence[Violation]) -> str:
    ranked = sorted(violations, key=lambda violation: -violation.mw)
    return listed(described(case, ranked))


def _energy(clearing: Clearing) -> Iterator[str]:
    lmps = [bus.lmp for period in clearing.periods for bus in period.buses]
    low, high = min(lmps), max(lmps)
    prices = f"{low:z,.2f} to {high:z,.2f}" if high - low > NEGLIGIBLE else f"{high:z,.2f}"
    paid = -clearing.settlement.loads.energy
    yield f"Energy costs {prices} $/MWh, and loads pay {amount(paid, '$')} for it."


def _flexibility(request: ClearRequest, clearing: Clearing) -> Iterator[str]:
    case, periods, mode = request.case, clearing.periods, request.options.mode
    if mode == Options.MODE_DISPATCH_ONLY or not (case.vers or case.load_zones):
        return
    covered = []
    for what, awards in (
        ("VER output", [supply_sources(case, period) for period in periods]),
        ("demand", [period.load_zones for period in periods]),
    ):
        if awards[0]:
            fall, rise = (
                amount(fmean(sum(getattr(each, way) for each in row) for row in awards), "MW")
                for way in ("down_mw", "up_mw")
            )
            covered.append(f"a fall of {fall} and a rise of {rise} in {what}")
    yield f"Units cover {', and '.join(covered)}{', on average' if len(periods) > 1 else ''}."
    if mode in _MODES:
        yield "A range search puts no price on that."
    else:
        yield from _flexibility_payments(clearing)


def _flexibility_payments(clearing: Clearing) -> Iterator[str]:
    settlement = clearing.settlement
    paid = {
        "VERs": -settlement.vers.flexibility,
        "portfolios": -settlement.portfolios.flexibility,
        "load zones": -settlement.load_zones.flexibility,
    }
    payers = [f"{who} pay {amount(v, '$')}" for who, v in paid.items() if abs(v) > NEGLIGIBLE]
    if not payers:
        yield "Nobody pays for that: no awarded range has a price."
        return
    price, name, way = max(
        (
            (getattr(award, f"{way}_price"), range_name(award), way)
            for period in clearing.periods
            for award in range_awards(period)
            for way in ("down", "up")
            if getattr(award, f"{way}_mw") > 0
        ),
        key=lambda priced: round(priced[0], 2),
    )
    yield f"For that, {listed(payers)}, at up to {price:,.2f} $/MW an hour ({name}, {way})."
    # The units' payments include those for reserve products, which the ranges do not pay for.
    units = (settlement.generators, settlement.storage, settlement.reserve_products)
    earned = f"Units earn {amount(sum(each.flexibility for each in units), '$')} for their reserve"
    if abs(rent := settlement.congestion_rent.flexibility) > NEGLIGIBLE:
        earned += f", and lines {amount(rent, '$')} for the room that they keep"
    yield earned + "."


def _reserve_products(periods: Sequence[Period]) -> Iterator[str]:
    parts = []
    for results in zip(*(period.reserve_products for period in periods), strict=True):
        cost = -sum(each.payment.flexibility for each in results)
        part = f"{results[0].id} costs {amount(cost, '$')}"
        if (short_mw := max(each.shortage_mw for each in results)) > NEGLIGIBLE:
            part += f" (up to {amount(short_mw, 'MW')} short)"
        parts.append(part)
    if parts:
        yield f"Of the reserve products, {listed(parts)}."


def _curtailment(case: Case, periods: Sequence[Period]) -> Iterator[str]:
    if not case.vers:
        return
    bands = (band for period in periods for band in ver_bands(case, period))
    below_mw = sum(band.forecast_mw - band.scheduled_mw for band in bands)
    if below_mw > NEGLIGIBLE:
        yield f"VERs are scheduled {_summed(case, below_mw)} below their forecast."
    at_forecast, at_upper = (_curtailed(case, periods, mw) for mw in ("forecast_mw", "upper_mw"))
    if at_forecast or at_upper:
        yield f"At the forecast, {at_forecast or 'nobody is curtailed'}."
        yield f"At the upper bounds, {at_upper or 'nobody is curtailed'}."
    else:
        yield "Nobody is curtailed, even at the upper bounds of the forecast."


def _curtailed(case: Case, periods: Sequence[Period], level: str) -> str:
    """Who is curtailed, and by how much."""
    cut: defaultdict[str, float] = defaultdict(float)
    for period in periods:
        for name, mw in curtailed_mw(case, period, level).items():
            cut[name] += mw
    names = sorted((name for name in cut if cut[name] > NEGLIGIBLE), key=lambda name: -cut[name])
    if len(names) < 2:
        return f"{names[0]} is curtailed by {_summed(case, cut[names[0]])}" if names else ""
    each = listed([f"{name} by {_summed(case, cut[name])}" for name in names])
    return f"{_summed(case, sum(cut.values()))} are curtailed: {each}"


def _summed(case: Case, mw: float) -> str:
    """MW added up over the horizon, which for several periods is told as energy."""
    if case.periods > 1:
        return amount(mw * interval_minutes_of(case) / 60, "MWh")
    return amount(mw, "MW")


def _network_limits(request: ClearRequest, periods: Sequence[Period]) -> Iterator[str]:
    case = request.case
    binding: dict[str, list[Flow]] = defaultdict(list)
    for period in periods:
        for flow in (*intact_flows(case, period), *outage_flows(case, period)):
            if flow.binds:
                binding[flow.name].append(flow)
    peaks = [max(flows, key=lambda flow: flow.urgency) for flows in binding.values()]
    passed, reached = list[str](), list[str]()
    for flow in sorted(peaks, key=lambda flow: -flow.urgency):
        when = f" in {counted(len(binding[flow.name]), 'period')}" if len(periods) > 1 else ""
        if flow.is_overloaded:
            passed.append(f"{flow.name} at {flow.worst_percent:,.1f}% of its limit")
        elif flow.shadow_price > NEGLIGIBLE:
            at = "at up to" if len(binding[flow.name]) > 1 else "at"
            reached.append(f"{flow.name} {at} {flow.shadow_price:,.2f} $/MW{when}")
        else:
            reached.append(flow.name + when)
    if request.options.ignore_line_limits:
        yield "Line limits were ignored" + (f", which leaves {listed(passed)}." if passed else ".")
    elif case.lines and not peaks:
        is_limited = any(flow.is_limited for flow in intact_flows(case, periods[0]))
        yield "No line reaches its limit." if is_limited else "No line has a normal limit."
    else:
        for names, one, several in (
            (passed, "is passed", "are passed"),
            (reached, "binds", "bind"),
        ):
            if names:
                limits = counted(len(names), f"line limit {one}", f"line limits {several}")
                yield f"{limits}: {listed(names)}."
    full = [
        name_of(link)
        for index, link in enumerate(case.dc_links)
        if any(period.dc_links[index].shadow_price > NEGLIGIBLE for period in periods)
    ]
    if full:
        yield f"{counted(len(full), 'DC link is', 'DC links are')} at a limit: {listed(full)}."


def _unit_limits(periods: Sequence[Period]) -> Iterator[str]:
    units: dict[str, Counter[str]] = defaultdict(Counter)
    for period in periods:
        for award in range_awards(period):
            for limit in (*award.down_limits, *award.up_limits):
                if limit.kind in _UNIT_LIMITS:
                    units[_UNIT_LIMITS[limit.kind]][limit.id] += 1
    parts = [
        f"{kind} {first_of([unit for unit, _ in counts.most_common()])}"
        for kind, counts in units.items()
    ]
    if any(period.gain_cap_price > NEGLIGIBLE for period in periods):
        parts.append("the cap on the gain")
    if parts:
        yield f"Ranges are bounded by {', and by '.join(parts)}."
