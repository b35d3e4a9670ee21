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

from flexclear._spreadsheet import Grid, csv_bytes, file_faults, workbook_bytes, write_folder
from flexclear.faults import Fault, InvalidInputError
from flexclear.v1.clearing_pb2 import Clearing, Period, RangeLimit, Settlement
from flexclear.v1.policy_pb2 import Matrix, Policy
from flexclear.v1.violation_pb2 import Violation

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["to_frames", "write_tables"]

_LISTS = ("generators", "storage", "vers", "loads", "buses", "lines", "outage_flows")
# The rest of a policy is the gain, or stands in other tables.
_OF_POLICY = ("start_time", "end_time", "secure")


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
        content = workbook_bytes(_grids(clearing), str(path))
        with file_faults(path, "written"):
            path.write_bytes(content)
    else:
        cause = "must end in .xlsx, or have no suffix to be a folder of CSV files"
        raise InvalidInputError([Fault(str(path), cause)])


def _grids(clearing: Clearing) -> dict[str, Grid]:
    periods = clearing.periods
    grids = {"summary": _summary(clearing), "periods": _periods(clearing)}
    for name in _LISTS:
        items = [([period.index], item) for period in periods for item in getattr(period, name)]
        grids[name] = _flat(["period"], Period.DESCRIPTOR.fields_by_name[name].message_type, items)
    settlements = [([period.index], period.settlement) for period in periods]
    limits = [
        ([period.index, ver.id, direction], limit)
        for period in periods
        for ver in period.vers
        for direction, each in (("down", ver.down_limits), ("up", ver.up_limits))
        for limit in each
    ]
    relaxations = [violation for period in periods for violation in period.relaxations]
    return grids | {
        "settlement": _flat(["period"], Settlement.DESCRIPTOR, settlements),
        "gain": Grid(
            ["period", "generator_id", "ver_id", "direction", "gain", "surrogate_mw"],
            [row for period in periods for row in _gain(period)],
        ),
        "range_limits": _flat(["period", "ver_id", "direction"], RangeLimit.DESCRIPTOR, limits),
        "worst_cases": Grid(
            ["period", "line_id", "generator_id", "ver_id", "mw_at_lowest", "mw_at_highest"],
            [row for period in periods for row in _worst_cases(period)],
        ),
        "relaxations": _flat([], Violation.DESCRIPTOR, [([], each) for each in relaxations]),
        "conflicts": _flat([], Violation.DESCRIPTOR, [([], each) for each in clearing.conflicts]),
        "skipped_outages": Grid(["line_id"], [[each] for each in clearing.skipped_outage_line_ids]),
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
        return value.ToJsonString() if value.ByteSize() else None
    if field.enum_type is not None and value in field.enum_type.values_by_number:
        return field.enum_type.values_by_number[value].name
    return value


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
    rows = [
        [path.replace(".", "_"), _cell(field, attrgetter(path)(clearing))]
        for path, field in _leaves(Clearing.DESCRIPTOR)
        if clearing.HasField("commitment") or not path.startswith("commitment.")
    ]
    stages = sorted(clearing.statistics.stage_seconds.items())
    rows += [[f"statistics_stage_seconds_{stage}", seconds] for stage, seconds in stages]
    return Grid(["field", "value"], rows)


def _periods(clearing: Clearing) -> Grid:
    fields = [Policy.DESCRIPTOR.fields_by_name[name] for name in _OF_POLICY]
    rows = [
        [period.index, *(_cell(field, getattr(period.policy, field.name)) for field in fields)]
        for period in clearing.periods
    ]
    return Grid(["period", *_OF_POLICY], rows)


def _gain(period: Period) -> Iterator[list[Any]]:
    def entries(matrix: Matrix) -> dict[tuple[int, int], float]:
        positions = zip(matrix.row_index, matrix.column_index, strict=True)
        return dict(zip(positions, matrix.values, strict=True))

    policy = period.policy
    gain, surrogate = entries(policy.gain), entries(policy.surrogate)
    for at in sorted(gain.keys() | surrogate.keys()):
        is_up, ver = divmod(at[1], len(policy.ver_ids))
        names = policy.generator_ids[at[0]], policy.ver_ids[ver], "up" if is_up else "down"
        yield [period.index, *names, gain.get(at, 0.0), surrogate.get(at, 0.0)]


def _worst_cases(period: Period) -> Iterator[list[Any]]:
    for case in period.worst_cases:
        outputs = zip(period.vers, case.ver_mw_at_lowest, case.ver_mw_at_highest, strict=True)
        for ver, lowest_mw, highest_mw in outputs:
            yield [period.index, case.line_id, case.generator_id, ver.id, lowest_mw, highest_mw]
