"""Prints the six-bus tables of the paper beside the published figures.

H. Ye, IEEE Trans. Power Systems, 2018, doi 10.1109/TPWRS.2018.2790170. Each cell reads
"ours (the paper's)". Where equal costs or bids leave a split open, only totals are compared.

    python examples/paper_tables.py
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import flexclear
from flexclear.samples import six_bus
from flexclear.v1.clearing_pb2 import STATUS_OPTIMAL, Clearing
from flexclear.v1.options_pb2 import Options
from flexclear.v1.request_pb2 import ClearRequest

# Table I: the incremental costs of G1, G2 and G3, in $/MWh.
COSTS = {"S1": (10, 10, 10), "S2": (10, 13, 10), "S3": (10, 13, 18)}
# Table III: the dispatch that Tables IV and VI search around.
GIVEN_MW = {"S1": (204, 15, 5, 16, 10), "S2": (205, 10, 9, 16, 10), "S3": (210, 14, 0, 16, 10)}
# Tables IX to XI: the upward bids of VER1 and VER2, in $/MW.
BIDS = [(4, 4), (4, 5.1), (4, 6), (5.1, 4), (5.1, 6), (6, 5.1), (11, 5.1)]
BY_BID = ("VER1 up", "up", "G1", "G2", "G3", "cost")


@dataclass
class Table:
    title: str
    requests: dict[str, ClearRequest]
    columns: Sequence[str]
    # A row for each request. None: any split between the equal bids is optimal.
    published: Sequence[Sequence[float | None]]
    note: str = ""


def scenarios(*, given: bool = False, **options: object) -> dict[str, ClearRequest]:
    """S1 to S3, without line limits or bids for range."""
    requests = {name: six_bus() for name in COSTS}
    for name, request in requests.items():
        request.options.CopyFrom(Options(ignore_line_limits=True, **options))  # type: ignore[arg-type]
        request.bids.ClearField("flexibility_bids")
        for offer, price in zip(request.bids.energy_offers, COSTS[name], strict=True):
            offer.cost.linear = price
        if given:
            for resource, mw in zip(
                ("G1", "G2", "G3", "VER1", "VER2"), GIVEN_MW[name], strict=True
            ):
                request.options.given_dispatch.add(resource_id=resource, mw=[mw])
    return requests


def bidding(rows: int, limit_mw: float | None, ver1_bus: str = "5") -> dict[str, ClearRequest]:
    """S3 under each pair of bids, with this limit on line 1-4, or with no line limits."""
    requests = {}
    for prices in BIDS[:rows]:
        request = requests["bids {:g}, {:g}".format(*prices)] = six_bus()
        request.case.vers[0].bus = ver1_bus
        if limit_mw is None:
            request.options.ignore_line_limits = True
        else:
            next(line for line in request.case.lines if line.id == "1-4").limit_mw = limit_mw
        for bid, price in zip(request.bids.flexibility_bids, prices, strict=True):
            bid.up.linear = price
    return requests


def tables() -> Iterator[Table]:
    search = Options.MODE_RANGE_SEARCH
    yield Table(
        "Table III: classic dispatch",
        scenarios(mode=Options.MODE_DISPATCH_ONLY),
        ["cost"],
        [[2684], [2714], [2726]],
    )
    yield Table(
        "Table IV: ranges around that dispatch, under fixed participation",
        scenarios(
            given=True,
            mode=search,
            policy=Options.POLICY_FIXED_PARTICIPATION,
            symmetric_ranges=True,
        ),
        ["up", "down"],
        [[11.5, 11.5], [0, 0], [0, 0]],
    )
    yield Table(
        "Table VI: ranges around that dispatch, under the surrogate policy",
        scenarios(given=True, mode=search),
        ["up", "down"],
        [[22, 17], [17, 16], [16, 11]],
    )
    yield Table(
        "Tables VII and VIII: energy and ranges together",
        scenarios(),
        ["up", "down", "cost"],
        [[23, 23, 2684], [23, 23, 2717], [18, 23, 2762]],
        "The paper's 23 MW up in S2 cannot be had: its G2 runs 1 MW above its minimum, not 6.",
    )
    yield Table(
        "Table IX: bids for upward range, without line limits",
        bidding(6, None),
        BY_BID,
        [
            [None, 18, 198, 26, 0, 2690],
            [4, 18, 198, 26, 0, 2674],
            [4, 18, 198, 26, 0, 2662],
            [16, 18, 198, 26, 0, 2673],
            [9, 23, 198, 21, 5, 2657],
            [16, 23, 198, 21, 5, 2655],
        ],
    )
    fitted = "The paper prints no line data. Line 1-4 is given {} MW, fitted to one figure here."
    yield Table(
        "Table X: with line limits",
        bidding(6, 88.7343),
        BY_BID,
        [
            [None, 18, 148.14, 75.86, 0, 2839.75],
            [4, 18, 148.14, 75.86, 0, 2824.37],
            [4, 18, 148.14, 75.86, 0, 2811.77],
            [16, 18, 148.14, 75.86, 0, 2822.17],
            [9, 23, 148.88, 70.12, 5, 2804.64],
            [16, 23, 148.88, 70.12, 5, 2802.84],
        ],
        fitted.format(88.7343),
    )
    yield Table(
        "Table XI: with line limits, and VER1 at bus 1",
        bidding(7, 96.5018, ver1_bus="1"),
        BY_BID,
        [
            [None, 18, 168.0369, 55.9631, 0, 2780.066],
            [4, 18, 168.0369, 55.9631, 0, 2764.666],
            [4, 18, 168.0369, 55.9631, 0, 2752.066],
            [12, 18, 168.0369, 55.9631, 0, 2766.866],
            [9, 23, 168.7798, 50.2202, 5, 2744.938],
            [12, 23, 168.7798, 50.2202, 5, 2746.738],
            [16, 23, 164.7365, 54.2635, 5, 2675.267],
        ],
        fitted.format(96.5018),
    )


def figures(clearing: Clearing) -> dict[str, float]:
    if clearing.status != STATUS_OPTIMAL:
        raise SystemExit(clearing.message)
    period = clearing.periods[0]
    return {
        "cost": clearing.objective,
        "up": sum(ver.up_mw for ver in period.vers),
        "down": sum(ver.down_mw for ver in period.vers),
        "VER1 up": period.vers[0].up_mw,
        **{unit.id: unit.mw for unit in period.generators},
    }


def print_table(client: flexclear.Client, table: Table) -> None:
    rows = [["", *(f"{name}, {'$' if name == 'cost' else 'MW'}" for name in table.columns)]]
    for (name, request), published in zip(table.requests.items(), table.published, strict=True):
        ours = figures(client.clear(request))
        pairs = zip(table.columns, published, strict=True)
        rows.append(
            [name, *(f"{ours[key]:z.2f} ({'tie' if it is None else it})" for key, it in pairs)]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    print(table.title, *lines, table.note + "\n" * bool(table.note), sep="\n")


def main() -> None:
    print("Each cell reads: ours (the paper's). Up and down are totals of both VERs.\n")
    with flexclear.local() as client:
        for table in tables():
            print_table(client, table)


if __name__ == "__main__":
    main()
