"""What a clearing says of its whole horizon, as words and tables."""

import math
from collections.abc import Iterator, Sequence

from flexclear.v1.clearing_pb2 import (
    STATUS_FEASIBLE,
    STATUS_OPTIMAL,
    Clearing,
    CommitmentResult,
    Period,
    Status,
)
from flexclear.v1.violation_pb2 import Violation
from flexclear_server.report.listing import Listing, status_word

PARTIES = {
    "generators": "generators",
    "storage": "storage",
    "vers": "VERs",
    "loads": "loads",
    "congestion_rent": "congestion rent",
    "over_generation": "over-generation",
}


def is_secure(clearing: Clearing) -> bool:
    return clearing.status in (STATUS_OPTIMAL, STATUS_FEASIBLE)


def verdict(clearing: Clearing) -> str:
    return f"{status_word(Status.Name(clearing.status)).upper()}: {clearing.message}"


def facts(clearing: Clearing) -> Iterator[tuple[str, str]]:
    market = f"market {clearing.market_id}" if clearing.market_id else "a study"
    received = f"{clearing.create_time.ToDatetime():%Y-%m-%d %H:%M:%S} UTC"
    yield "clearing", f"{clearing.id} ({market})"
    yield "received", f"{received}, solved in {clearing.solve_seconds:,.2f} s"
    if not clearing.periods:
        return
    count = len(clearing.periods)
    span = f" over {count:,} periods" if count > 1 else ""
    yield "objective", f"{clearing.objective:z,.2f} ${span}, gap {_percent(clearing.relative_gap)}"
    if not clearing.prices_final:
        yield "prices", "not final: the solve stopped early, or the dispatch was given"
    if clearing.HasField("commitment"):
        yield "commitment", _commitment(clearing.commitment)


def horizon_listings(clearing: Clearing) -> Iterator[Listing]:
    """Trouble comes first. A table without rows is for the caller to leave out."""
    periods = clearing.periods
    note = "Widened by these amounts, the limits would let the market clear."
    yield _violations("Conflicts", clearing.conflicts, note)
    relaxations = [each for period in periods for each in period.relaxations]
    yield _violations("Relaxed limits", relaxations, "Passed at their penalty prices. Not secure.")
    if len(periods) > 1:
        yield _overview(periods)
    yield _switching(periods)
    if clearing.HasField("settlement"):
        yield _settlement(clearing)
    yield Listing(
        "Outages left out",
        ["line"],
        [[line] for line in clearing.skipped_outage_line_ids],
        "The loss of any of these lines splits the network.",
    )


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


def _violations(title: str, violations: Sequence[Violation], note: str) -> Listing:
    rows = [[each.period, each.mw, each.description] for each in violations]
    weights = [each.mw for each in violations]
    return Listing(title, ["period", "MW", "limit"], rows, note, "the largest first", weights)


def _overview(periods: Sequence[Period]) -> Listing:
    header = ["period", "load\nMW", "VER floor\nMW", "schedule\nMW", "ceiling\nMW"]
    header += ["lowest LMP\n$/MWh", "highest LMP\n$/MWh"]
    rows = [
        [
            period.index,
            math.fsum(load.mw for load in period.loads),
            math.fsum(period.policy.floor_mw),
            math.fsum(period.policy.scheduled_mw),
            math.fsum(period.policy.ceiling_mw),
            min(bus.lmp for bus in period.buses),
            max(bus.lmp for bus in period.buses),
        ]
        for period in periods
    ]
    weights = [float(row[-1]) for row in rows]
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
    payments = {party: getattr(clearing.settlement, field) for field, party in PARTIES.items()}
    rows = [
        [party, paid.energy, paid.flexibility, paid.energy + paid.flexibility]
        for party, paid in payments.items()
        if paid.energy or paid.flexibility or party not in ("storage", "over-generation")
    ]
    note = "Over the horizon: earned if positive, paid if negative. Each column adds up to zero."
    return Listing("Settlement", ["party", "energy\n$", "flexibility\n$", "total\n$"], rows, note)
