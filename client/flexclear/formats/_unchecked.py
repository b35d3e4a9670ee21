"""Ways to read and change a request that has not been checked yet, as an import must."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from flexclear.formats._imported import Log, quoted
from flexclear.formats._wind import Floats
from flexclear.v1.case_pb2 import Case, Ver


def stacked_mw(items: Iterable[Any], name: str, flag: str, log: Log) -> Floats:
    """A row for each item, with one value or one for each period. `flag` is what needs them."""
    return _stacked([(item, name) for item in items], flag, log)


def bands_mw(vers: Sequence[Ver], flag: str, log: Log) -> Floats:
    """The lower bounds, the forecasts and the upper bounds, each stacked likewise."""
    fields = [(ver, name) for name in ("lower_mw", "forecast_mw", "upper_mw") for ver in vers]
    return _stacked(fields, flag, log).reshape(3, len(vers), -1)


def _stacked(fields: list[tuple[Any, str]], flag: str, log: Log) -> Floats:
    periods = max([1, *(len(getattr(item, name)) for item, name in fields)])
    mw = np.empty((len(fields), periods))
    for row, (item, name) in zip(mw, fields, strict=True):
        values, what = getattr(item, name), f"cannot be applied: {name} of {quoted(item.id)}"
        if len(values) not in (1, periods):
            log.refuse(flag, f"{what} has {len(values)} values, where others have {periods}")
        row[:] = values
        if not np.isfinite(row).all():
            log.refuse(flag, f"{what} is not finite")
    return mw


def resource_ids(case: Case) -> set[str]:
    """The ids that a new VER or portfolio may not take."""
    lists = (case.generators, case.storage, case.vers, case.portfolios)
    return {item.id for items in lists for item in items}


def remove_items(items: Any, path: str, is_unwanted: Callable[[Any], bool], log: Log) -> None:
    """Remove items from the list at `path`. The others move up, and keep their source's rows."""
    unwanted = list(map(is_unwanted, items))
    kept = [index for index, is_removed in enumerate(unwanted) if not is_removed]
    moved = {f"{path}[{old}": f"{path}[{new}" for new, old in enumerate(kept)}
    places = {at: log.places.pop(at) for at in list(log.places) if at.startswith(f"{path}[")}
    for at, place in places.items():
        item, _, field = at.partition("]")
        if item in moved:
            log.places[f"{moved[item]}]{field}"] = place
    for index in reversed(range(len(items))):
        if unwanted[index]:
            del items[index]
