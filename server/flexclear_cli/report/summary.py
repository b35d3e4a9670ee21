"""What a clearing says of its whole horizon, as words and tables."""

import math
from collections.abc import Iterator, Sequence

from google.protobuf.timestamp_pb2 import Timestamp

from flexclear._explain.flows import described
from flexclear._explain.sources import supply_sources
from flexclear._explain.words import NEGLIGIBLE
from flexclear.v1.case_pb2 import Case
from flexclear.v1.clearing_pb2 import Clearing, CommitmentResult, Period
from flexclear.v1.takeover_pb2 import Takeover
from flexclear.v1.violation_pb2 import Violation
from flexclear_cli.report.listing import Listing

# The fields of a settlement, with their names.
PARTIES = {
    "generators": "generators",
    "storage": "storage",
    "vers": "VERs",
    "portfolios": "portfolios",
    "loads": "loads",
    "load_zones": "load zones",
    "dc_links": "DC links",
    "reserve_products": "reserve products",
    "congestion_rent": "congestion rent",
    "over_generation": "over-generation",
}
_TAKEOVERS = {
    Takeover.STATE_IN_FORCE: "yes",
    Takeover.STATE_PENDING: "not yet",
    Takeover.STATE_EXPIRED: "expired",
    Takeover.STATE_NEVER: "never",
    Takeover.STATE_WITHDRAWN: "withdrawn",
}
_IN_EVERY_MARKET = ("generators", "vers", "loads", "congestion_rent")


def facts(clearing: Clearing) -> Iterator[tuple[str, str]]:
    market = f"market {clearing.market_id}" if clearing.market_id else "a study"
    yield "clearing", f"{clearing.id} ({market})"
    yield "received", f"{_moment(clearing.create_time)}, solved in {clearing.solve_seconds:,.2f} s"
    if clearing.HasField("takeover"):
        yield "in force", _takeover(clearing.takeover)
    if not clearing.periods:
        return
    count = len(clearing.periods)
    span = f" over {count:,} periods" if count > 1 else ""
    yield "objective", f"{clearing.objective:z,.2f} ${span}, gap {_percent(clearing.relative_gap)}"
    if not clearing.prices_final:
        yield "prices", "not final: the solve ended short of the optimum, or the dispatch was given"
    if count > 1 and clearing.HasField("first_period"):
        first = clearing.first_period
        prices = "final" if first.prices_final else "not final"
        yield "period 0", f"gap {_percent(first.relative_gap)}, prices {prices}"
    if not clearing.ties_broken:
        yield "ties", "not all broken: other awards may be just as cheap"
    if any(period.largest_gain for period in clearing.periods):
        yield "gain", _largest_gain(clearing.periods)
    if clearing.HasField("commitment"):
        yield "commitment", _commitment(clearing.commitment)


def horizon_listings(case: Case, clearing: Clearing) -> Iterator[Listing]:
    """Trouble comes first. A table without rows is for the caller to leave out."""
    periods = clearing.periods
    note = "Widened by these amounts, the limits would let the market clear."
    yield _violations(case, "Conflicts", clearing.conflicts, note)
    relaxations = [each for period in periods for each in period.relaxations]
    yield _violations(
        case, "Relaxed limits", relaxations, "Passed at their penalty prices. Not secure."
    )
    if len(periods) > 1:
        yield _overview(case, periods)
    yield _switching(periods)
    if clearing.HasField("settlement"):
        yield _settlement(clearing)
    skipped = set(clearing.skipped_outage_line_ids)
    yield Listing(
        "Outages left out",
        ["line", "from", "to"],
        [[line.id, line.from_bus, line.to_bus] for line in case.lines if line.id in skipped],
        "The loss of any of these lines splits the network.",
    )


def _takeover(takeover: Takeover) -> str:
    times = {"from": takeover.start_time, "until": takeover.end_time}
    span = "".join(f" {word} {_moment(time)}" for word, time in times.items() if time.ByteSize())
    state = _TAKEOVERS.get(takeover.state, "unknown")
    return f"{state}{span and ','}{span} (as it stood when it was stored)"


def _moment(time: Timestamp) -> str:
    return f"{time.ToDatetime():%Y-%m-%d %H:%M:%S} UTC"


def _largest_gain(periods: Sequence[Period]) -> str:
    steepest = max(periods, key=lambda period: period.largest_gain)
    text = f"no unit moves more than {steepest.largest_gain:,.2f} MW for each MW of a deviation"
    if len(periods) > 1:
        text += f" (period {steepest.index})"
    if (price := max(period.gain_cap_price for period in periods)) > NEGLIGIBLE:
        text += f"; raising the cap would save up to {price:,.2f} $/h for each 1 more"
    return text


def _commitment(result: CommitmentResult) -> str:
    covers = (
        "the whole policy"
        if result.covers_policy
        else "reserve by island and line limits on schedule, but not over the ranges"
    )
    return (
        f"start-ups cost {result.startup_cost:,.2f} $. The gap above takes the units as chosen; "
        f"another choice could save at most {_percent(result.overall_gap)} (lower bound "
        f"{result.lower_bound:z,.2f} $). The commitment model's own gap is "
        f"{_percent(result.model_gap)}, and covers {covers}."
    )


def _percent(share: float) -> str:
    return f"{share:.4%}" if math.isfinite(share) else "unproven"


def _violations(case: Case, title: str, violations: Sequence[Violation], note: str) -> Listing:
    texts = described(case, violations)
    rows = [[each.period, each.mw, text] for each, text in zip(violations, texts, strict=True)]
    weights = [each.mw for each in violations]
    return Listing(title, ["period", "MW", "limit"], rows, note, "the largest first", weights)


def _overview(case: Case, periods: Sequence[Period]) -> Listing:
    header = ["period", "load\nMW", "VER floor\nMW", "schedule\nMW", "ceiling\nMW"]
    header += ["lowest LMP\n$/MWh", "highest LMP\n$/MWh", "largest\ngain"]
    rows = [
        [
            period.index,
            math.fsum(load.mw for load in period.loads),
            *(
                math.fsum(getattr(source, name) for source in supply_sources(case, period))
                for name in ("floor_mw", "scheduled_mw", "ceiling_mw")
            ),
            min(bus.lmp for bus in period.buses),
            max(bus.lmp for bus in period.buses),
            period.largest_gain,
        ]
        for period in periods
    ]
    weights = [max(bus.lmp for bus in period.buses) for period in periods]
    return Listing("Periods", header, rows, "", "the dearest first", weights)


def _switching(periods: Sequence[Period]) -> Listing:
    rows = [
        [awards[0].id, _spans([t for t, award in enumerate(awards) if not award.offline])]
        for awards in zip(*(period.generators for period in periods), strict=True)
        if any(award.offline for award in awards)
    ]
    weights = [float(on != "none") for _, on in rows]
    header = ["generator", "on in periods"]
    return Listing("Units that are off at times", header, rows, "", "those that run first", weights)


def _spans(indices: list[int]) -> str:
    held = set(indices)
    starts = (index for index in indices if index - 1 not in held)
    ends = (index for index in indices if index + 1 not in held)
    spans = (f"{a}" if a == b else f"{a}-{b}" for a, b in zip(starts, ends, strict=True))
    return ", ".join(spans) or "none"


def _settlement(clearing: Clearing) -> Listing:
    payments = {party: getattr(clearing.settlement, party) for party in PARTIES}
    rows = [
        [PARTIES[party], paid.energy, paid.flexibility, paid.energy + paid.flexibility]
        for party, paid in payments.items()
        if paid.energy or paid.flexibility or party in _IN_EVERY_MARKET
    ]
    note = "Over the horizon: earned if positive, paid if negative. Each column adds up to zero."
    return Listing("Settlement", ["party", "energy\n$", "flexibility\n$", "total\n$"], rows, note)
