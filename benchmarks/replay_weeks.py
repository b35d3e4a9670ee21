"""Whole weeks of RTS-GMLC under each policy: the tables of docs/replay.md.

    python -m benchmarks.replay_weeks RTS_Data windy --keep progress
    python -m benchmarks.replay_weeks RTS_Data quarters --keep progress

It does what `flexclear replay --commit-units` does, with savings: the engine runs in this process,
and a week's units are chosen once for all its runs, to a looser gap. The same command resumes from
`--keep`.
"""

import argparse
import threading
import time
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast
from unittest.mock import patch

import pandas as pd

from flexclear import Client
from flexclear.formats import ImportOptions, RtsGmlc
from flexclear.studies._replay.journal import Journal
from flexclear.studies._replay.rolling import replay
from flexclear.studies._replay.summary import interval_frame, totals_frame
from flexclear.studies._replay.timeline import Timeline, from_rts
from flexclear.v1.clearing_pb2 import Clearing
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server import engine
from flexclear_server.engine.solve.ties.search import Search

_WEEK_MINUTES = 7 * 24 * 60
_RANGE_POLICIES = ("fixed-participation", "surrogate")
# Proving the usual 2% would take longer than all the rest, and every policy gets the same units.
_COMMITMENT_GAP = 0.1


@dataclass(frozen=True)
class Plan:
    mondays: Sequence[str]
    interval_minutes: int
    # $ per MW and hour for upward range, in each run.
    bids: Sequence[float | None]
    uncertain_load: bool
    # Whether to find out where the cost comes from. Each interval is then cleared again without its
    # bids, and the surrogate policy is replayed again without merit order.
    explain_cost: bool
    # Whether fixed participation goes by what a unit can move in a whole interval. The reader's
    # shares are for 5 minutes, and with those the nuclear unit's 4 MW of room cap the whole fleet.
    shares_by_interval: bool = False


PLANS = {
    # The whole week, Monday to Sunday, with the most wind.
    "windy": Plan(["2020-01-27"], 15, [5, None], uncertain_load=False, explain_cost=True),
    # The week that holds the 15th of each quarter's middle month.
    "quarters": Plan(
        ["2020-02-10", "2020-05-11", "2020-08-10", "2020-11-09"],
        30,
        [None, 5],
        uncertain_load=True,
        explain_cost=False,
        shares_by_interval=True,
    ),
}


class _Engine:
    """Stands in for a client. One process runs one clearing at a time."""

    _solving = threading.Lock()

    def clear(self, request: ClearRequest, **_: Any) -> Clearing:
        with self._solving:
            return engine.clear(request)


_CLIENT = cast(Client, _Engine())


def week(data: RtsGmlc, plan: Plan, monday: str, keep: Path) -> pd.DataFrame:
    """A row for each run and policy."""
    offline_ids = _commitment(data, plan, monday, keep)

    def run(name: str, bid: float | None, policies: Sequence[str]) -> dict[str, pd.DataFrame]:
        timeline = _timeline(data, plan, monday, bid)
        journal = Journal(timeline.fingerprint, keep / f"{monday}-{name}.jsonl")
        if not journal.offline_ids:
            journal.add_commitment(offline_ids)
        replay(_CLIENT, timeline, policies, journal, range_cost=plan.explain_cost)
        return {name: totals_frame(interval_frame(timeline, journal, policies)).set_index("policy")}

    first_bid, *other_bids = plan.bids
    # Dispatch only has no range, so bids do not change it.
    frames = run(f"bid{first_bid or 0}", first_bid, ["dispatch-only", *_RANGE_POLICIES])
    for bid in other_bids:
        frames |= run(f"bid{bid or 0}", bid, _RANGE_POLICIES)
    if plan.explain_cost:
        # No option turns this rule off. Without it, the policy is whichever the solver found.
        with patch.object(Search, "_follow_merit_order", lambda _: []):
            frames |= run("no-merit-order", first_bid, ["surrogate"])
    return pd.concat(frames, names=["run"])


def _commitment(data: RtsGmlc, plan: Plan, monday: str, keep: Path) -> list[list[str]]:
    timeline = _timeline(data, plan, monday, None)
    options = deepcopy(timeline.options)
    options.relative_gap = _COMMITMENT_GAP
    journal = Journal(timeline.fingerprint, keep / f"{monday}-units.jsonl")
    replay(_CLIENT, replace(timeline, options=options), [], journal)
    return journal.offline_ids


def _timeline(data: RtsGmlc, plan: Plan, monday: str, bid: float | None) -> Timeline:
    minutes = plan.interval_minutes
    imports = ImportOptions(
        start_time=monday, periods=_WEEK_MINUTES // minutes, interval_minutes=minutes, ver_bid=bid
    )
    whole = data.request(imports, uncertain_load=plan.uncertain_load).request
    whole.options.commit_units = True
    timeline = from_rts(data, imports, whole, uncertain_load=plan.uncertain_load)
    if not plan.shares_by_interval:
        return timeline
    return replace(timeline, known=lambda *span: _with_shares(timeline.known(*span), minutes))


def _with_shares(request: ClearRequest, minutes: int) -> ClearRequest:
    for unit in request.case.generators:
        if unit.participation:
            reach_mw = minutes * unit.ramp_up_mw_per_minute
            unit.participation = min(reach_mw, unit.max_mw - unit.min_mw)
    return request


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="RTS-GMLC's data")
    parser.add_argument("plan", choices=PLANS)
    parser.add_argument("--keep", type=Path, required=True, help="a folder for checkpoints")
    arguments = parser.parse_args()
    arguments.keep.mkdir(exist_ok=True)
    data, plan = RtsGmlc(arguments.folder), PLANS[arguments.plan]
    for monday in plan.mondays:
        totals = week(data, plan, monday, arguments.keep)
        print(f"\nThe week from {monday}, after {time.process_time():.0f} s of CPU")
        print(totals.T.to_string(float_format="{:,.1f}".format), flush=True)


if __name__ == "__main__":
    main()
