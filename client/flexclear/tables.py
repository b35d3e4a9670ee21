"""A clearing as tables: pandas frames, CSV files or a workbook.

Each list of a period is one table, with a `period` column and a column for each field. Nested
fields are joined by an underscore, as in `payment_energy`.
"""

from collections.abc import Iterable, Iterator
from operator import attrgetter
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from google.protobuf.timestamp_pb2 import Timestamp

from flexclear._extras import require_analysis
from flexclear._spreadsheet import Grid, csv_bytes, file_faults, workbook_bytes, write_folder
from flexclear.faults import Fault, InvalidInputError
from flexclear.v1.clearing_pb2 import Clearing, Period, ProductAward, RangeLimit, Settlement
from flexclear.v1.policy_pb2 import Matrix
from flexclear.v1.violation_pb2 import Violation

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["to_frames", "write_tables"]

require_analysis("flexclear.tables")

_LISTS = ("generators", "storage", "vers", "loads", "buses", "lines", "outage_flows")
# Most markets have none of these, so a workbook gets their sheets only if they have rows.
_RARER_LISTS = ("portfolios", "load_zones", "dc_links", "interfaces", "reserve_products")
_RARER_TABLES = (*_RARER_LISTS, "product_awards", "warnings")


def to_frames(clearing: Clearing) -> "dict[str, pd.DataFrame]":
    """Every table by its name. One that has no rows still has its columns."""
    import pandas as pd

    grids = _grids(clearing).items()
    return {name: pd.DataFrame(grid.rows, columns=grid.header) for name, grid in grids}


def write_tables(clearing: Clearing, path: str | PathLike[str]) -> None:
    """Write a workbook (`.xlsx`), or for a path without a suffix a folder of CSV files.

    No id becomes a formula: in a CSV file, one that begins like a formula gets an apostrophe.
    """
    path = Path(path)
    if path.is_dir() or not path.suffix:
        write_folder({name: csv_bytes(grid) for name, grid in _grids(clearing).items()}, path)
    elif path.suffix.lower() == ".xlsx":
        grids = _grids(clearing).items()
        sheets = {name: grid for name, grid in grids if grid.rows or name not in _RARER_TABLES}
        content = workbook_bytes(sheets, str(path))
        with file_faults(path, "written"):
            path.write_bytes(content)
    else:
        cause = "must end in .xlsx, or have no suffix to be a folder of CSV files"
        raise InvalidInputError([Fault(str(path), cause)])


def _grids(clearing: Clearing) -> dict[str, Grid]:
    periods = clearing.periods
    grids = {"summary": _summary(clearing), "periods": _periods(clearing)}
    for name in (*_LISTS, *_RARER_LISTS):
        items = [([period.index], item) for period in periods for item in getattr(period, name)]
        grids[name] = _flat(["period"], Period.DESCRIPTOR.fields_by_name[name].message_type, items)
    settlements = [([period.index], period.settlement) for period in periods]
    awards = [
        ([period.index, product.id], award)
        for period in periods
        for product in period.reserve_products
        for award in product.awards
    ]
    relaxations = [violation for period in periods for violation in period.relaxations]
    return grids | {
        "product_awards": _flat(["period", "product_id"], ProductAward.DESCRIPTOR, awards),
        "settlement": _flat(["period"], Settlement.DESCRIPTOR, settlements),
        "gain": Grid(
            ["period", "generator_id", "ver_id", "direction", "gain", "surrogate_mw", "zone_id"],
            [row for period in periods for row in _gain(period)],
        ),
        "range_limits": _range_limits(clearing),
        "worst_cases": Grid(
            [
                "period",
                "line_id",
                "generator_id",
                "ver_id",
                "mw_at_lowest",
                "mw_at_highest",
                "zone_id",
            ],
            [row for period in periods for row in _worst_cases(period)],
        ),
        "relaxations": _flat([], Violation.DESCRIPTOR, [([], each) for each in relaxations]),
        "conflicts": _flat([], Violation.DESCRIPTOR, [([], each) for each in clearing.conflicts]),
        "skipped_outages": Grid(["line_id"], [[each] for each in clearing.skipped_outage_line_ids]),
        "warnings": Grid(["warning"], [[each] for each in clearing.warnings]),
    }


def _leaves(message: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The dotted path and descriptor of each single value in a message."""
    for field in message.fields:
        if field.is_repeated:
            continue
        if field.message_type in (None, Timestamp.DESCRIPTOR):
            yield prefix + field.name, field
        else:
            yield from _leaves(field.message_type, f"{prefix}{field.name}.")


def _cell(field: Any, value: Any) -> Any:
    if isinstance(value, Timestamp):
        return _time(value)
    if field.enum_type is not None and value in field.enum_type.values_by_number:
        return field.enum_type.values_by_number[value].name
    return value


def _time(value: Timestamp) -> str | None:
    return value.ToJsonString() if value.ByteSize() else None


def _flat(keys: list[str], message: Any, items: Iterable[tuple[list[Any], Any]]) -> Grid:
    columns: dict[str, tuple[Any, Any]] = {}
    for path, field in _leaves(message):
        # A storage unit's award reads like a generator's, and repeats its id.
        columns.setdefault(path.removeprefix("award.").replace(".", "_"), (attrgetter(path), field))
    rows = [
        [*start, *(_cell(field, get(item)) for get, field in columns.values())]
        for start, item in items
    ]
    return Grid([*keys, *columns], rows)


def _summary(clearing: Clearing) -> Grid:
    unset = {name for name in ("secure", "price_error_bound") if not clearing.HasField(name)}
    rows = [
        [
            path.replace(".", "_"),
            None if path in unset else _cell(field, attrgetter(path)(clearing)),
        ]
        for path, field in _leaves(Clearing.DESCRIPTOR)
        if clearing.HasField("commitment") or not path.startswith("commitment.")
    ]
    stages = sorted(clearing.statistics.stage_seconds.items())
    rows += [[f"statistics_stage_seconds_{stage}", seconds] for stage, seconds in stages]
    cancelled_ids = clearing.takeover.cancelled_clearing_ids
    rows += [["takeover_cancelled_clearing_id", each] for each in cancelled_ids]
    return Grid(["field", "value"], rows)


def _periods(clearing: Clearing) -> Grid:
    rows = [
        [
            period.index,
            _time(period.policy.start_time),
            _time(period.policy.end_time),
            period.policy.secure or period.policy.aggregate.secure,
            period.largest_gain,
            period.gain_cap_price,
        ]
        for period in clearing.periods
    ]
    header = ["period", "start_time", "end_time", "secure", "largest_gain", "gain_cap_price"]
    return Grid(header, rows)


def _sources(vers: Iterable[Any], zones: Iterable[Any]) -> list[tuple[Any, str, str]]:
    """Each item with its cells `ver_id` and `zone_id`. A zone may have the same id as a VER."""
    return [(ver, ver.id, "") for ver in vers] + [(zone, "", zone.id) for zone in zones]


def _range_limits(clearing: Clearing) -> Grid:
    limits, zone_ids = [], []
    for period in clearing.periods:
        vers = (*period.vers, *period.portfolios)
        for award, ver_id, zone_id in _sources(vers, period.load_zones):
            for direction, each in (("down", award.down_limits), ("up", award.up_limits)):
                limits += [([period.index, ver_id, direction], limit) for limit in each]
                zone_ids += [zone_id] * len(each)
    grid = _flat(["period", "ver_id", "direction"], RangeLimit.DESCRIPTOR, limits)
    rows = [[*row, zone_id] for row, zone_id in zip(grid.rows, zone_ids, strict=True)]
    return Grid([*grid.header, "zone_id"], rows)


def _gain(period: Period) -> Iterator[list[Any]]:
    def entries(matrix: Matrix) -> dict[tuple[int, int], float]:
        positions = zip(matrix.row_index, matrix.column_index, strict=True)
        return dict(zip(positions, matrix.values, strict=True))

    policy, aggregate = period.policy, period.policy.aggregate
    members = {index for portfolio in aggregate.portfolios for index in portfolio.ver_indices}
    sources = [(ver_id, "") for index, ver_id in enumerate(policy.ver_ids) if index not in members]
    sources += [ids[1:] for ids in _sources(aggregate.portfolios, aggregate.load_zones)]
    law = aggregate if policy.HasField("aggregate") else policy
    gain, surrogate = entries(law.gain), entries(law.surrogate)
    for at in sorted(gain.keys() | surrogate.keys()):
        injects_more, source = divmod(at[1], len(sources))
        ver_id, zone_id = sources[source]
        # A zone's direction is that of its demand, as in its award, not that of its injection.
        direction = "up" if bool(injects_more) != bool(zone_id) else "down"
        names = policy.generator_ids[at[0]], ver_id, direction
        yield [period.index, *names, gain.get(at, 0.0), surrogate.get(at, 0.0), zone_id]


def _worst_cases(period: Period) -> Iterator[list[Any]]:
    sources = _sources(period.vers, period.load_zones)
    for case in period.worst_cases:
        lowest_mw = (*case.ver_mw_at_lowest, *case.zone_mw_at_lowest)
        highest_mw = (*case.ver_mw_at_highest, *case.zone_mw_at_highest)
        for (_, ver_id, zone_id), *mw in zip(sources, lowest_mw, highest_mw, strict=True):
            yield [period.index, case.line_id, case.generator_id, ver_id, *mw, zone_id]
