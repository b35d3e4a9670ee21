"""How large a request may be. Checked before anything is built from it."""

from flexclear.faults import Fault
from flexclear.v1.request_pb2 import ClearRequest

MAX_REQUEST_BYTES = 64 * 2**20
MAX_PERIODS = 2_016
MAX_ITEMS = {
    "buses": 100_000,
    "lines": 200_000,
    "generators": 50_000,
    "storage": 5_000,
    "vers": 5_000,
    "loads": 200_000,
    "contingencies": 200_000,
    "portfolios": 5_000,
    "load_zones": 5_000,
    "dc_links": 50_000,
    "interfaces": 50_000,
    "reserve_products": 100,
}
# The result holds every item in every period.
MAX_ITEM_PERIODS = 10_000_000
# Proving a period secure takes a power flow over all buses and lines for each VER.
MAX_CHECK_SIZE = 5_000_000_000
MAX_WORST_CASE_VALUES = 20_000_000


def size_faults(request: ClearRequest) -> list[Fault]:
    case, explained = request.case, request.options.worst_cases
    periods = case.periods or 1
    counts = {name: len(getattr(case, name)) for name in MAX_ITEMS}
    sources = counts["vers"] + counts["portfolios"] + counts["load_zones"]
    products = counts["reserve_products"] * (counts["generators"] + counts["storage"])
    sizes = [
        *((f"case.{name}", "items", counts[name], most) for name, most in MAX_ITEMS.items()),
        ("case.periods", "periods", periods, MAX_PERIODS),
        (
            "case",
            "items times periods",
            (sum(counts.values()) - counts["contingencies"] + products) * periods,
            MAX_ITEM_PERIODS,
        ),
        (
            "case",
            "buses and lines times VERs times periods",
            (counts["buses"] + counts["lines"] + counts["interfaces"]) * sources * periods,
            MAX_CHECK_SIZE,
        ),
        (
            "options.worst_cases",
            "ids times VERs times periods",
            (len(explained.line_ids) + len(explained.generator_ids)) * sources * periods,
            MAX_WORST_CASE_VALUES,
        ),
        ("request", "bytes", request.ByteSize(), MAX_REQUEST_BYTES),
    ]
    return [
        Fault(field, f"{size:,} {what}; the limit is {most:,}")
        for field, what, size, most in sizes
        if size > most
    ]
