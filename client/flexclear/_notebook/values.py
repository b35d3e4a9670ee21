"""Plain Python and pandas values, put into the fields of a request.

A value that does not fit raises a ValueError that gives the cause.
"""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import pandas as pd
from google.protobuf.descriptor import FieldDescriptor

from flexclear._shared.defaults import interval_minutes_of
from flexclear.formats._cells import in_utc, key, to_id, to_time, to_truth
from flexclear.formats._imported import Log, quoted
from flexclear.formats._layout import Field
from flexclear.v1.bids_pb2 import Curve
from flexclear.v1.case_pb2 import Case

_NO_ZONE = "Times without a zone are taken as UTC."


def is_many(value: Any) -> bool:
    return pd.api.types.is_list_like(value)


def is_blank(value: Any) -> bool:
    return not is_many(value) and bool(pd.isna(value))


def as_id(value: Any) -> str:
    """Text stays as it is. A number is an id too, and 1.0 is 1, as pandas makes one the other."""
    if is_many(value) or is_blank(value):
        raise ValueError(f"must be an id, not {quoted(value)}")
    return str(value) if isinstance(value, str) else to_id(value)


def as_number(value: Any) -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not math.isfinite(value):
        shown = float(value) if isinstance(value, float) else value
        raise ValueError(f"must be a finite number, not {quoted(shown)}")
    return float(value)


def set_field(message: Any, field: Field, value: Any, case: Case, log: Log) -> None:
    """A blank unsets the field, and so does infinity where unset means unlimited."""
    holder, name = field.holder(message), field.path[-1]
    is_limit = "limit" in name or name.startswith("ramp")
    if is_blank(value) or (is_limit and isinstance(value, float) and value == math.inf):
        if field.is_required:
            raise ValueError("needs a value")
        # Clearing a field of an absent group, such as a unit's commitment, would create the group.
        if any(descriptor.name == name for descriptor, _ in holder.ListFields()):
            holder.ClearField(name)
    elif field.is_list:
        values = by_period(value, case, log) if field.is_series else _listed(value)
        field.get(message)[:] = [_scalar(field, each) for each in values]
    elif field.descriptor.type == FieldDescriptor.TYPE_MESSAGE:
        moment = to_time(value)
        if moment.tzinfo is None:
            log.note(_NO_ZONE)
        field.get(message).FromDatetime(in_utc(moment))
    else:
        setattr(holder, name, _scalar(field, value))


def set_curve(holder: Any, name: str, prices: Any, case: Case, log: Log) -> None:
    """`prices` is one price, blocks as {up to MW: price}, or a series of either."""
    series = getattr(holder, f"{name}_by_period")
    holder.ClearField(name)
    del series[:]
    if is_many(prices) and not isinstance(prices, Mapping):
        series.extend(map(_curve, by_period(prices, case, log)))
    elif not is_blank(prices):
        getattr(holder, name).CopyFrom(_curve(prices))


def by_period(value: Any, case: Case, log: Log) -> list[Any]:
    """One value, or one for each period. The first longer series sets a horizon that is unset."""
    if isinstance(value, Mapping | set | pd.DataFrame):
        raise ValueError(f"must be a value or a list by period, not a {type(value).__name__}")
    if isinstance(value, pd.Series) and isinstance(value.index, pd.DatetimeIndex):
        value = _at_period_starts(value, case, log)
    elif isinstance(value, pd.Series) and pd.api.types.is_integer_dtype(value.index):
        value = value.sort_index()
        if (value.index.to_series().diff().dropna() != 1).any():
            raise ValueError("has a gap or a repeat among the periods in its index")
    values = _listed(value)
    if len(values) > 1 and not case.periods:
        case.periods = len(values)
    if len(values) not in (1, case.periods or 1):
        raise ValueError(f"has {len(values)} values for a market of {case.periods or 1} periods")
    return values


def _at_period_starts(series: "pd.Series[Any]", case: Case, log: Log) -> "pd.Series[Any]":
    """The values within the horizon. The index supplies what the horizon still lacks."""
    times = pd.DatetimeIndex(series.index)
    if times.empty or times.has_duplicates or times.hasnans:
        raise ValueError("needs an index that holds each time once")
    if times.tz is None:
        log.note(_NO_ZONE)
    series = series.set_axis(pd.to_datetime(times, utc=True)).sort_index()
    if len(series) > 1:
        minutes = series.index.to_series().diff().min() / pd.Timedelta(minutes=1)
        case.interval_minutes = case.interval_minutes or minutes
        if not math.isclose(minutes, case.interval_minutes):
            steps = f"has steps of {minutes:g} minutes, but the market of {case.interval_minutes:g}"
            raise ValueError(f"{steps}; resample it")
    if not case.HasField("start_time"):
        case.start_time.FromDatetime(series.index[0])
    start = pd.Timestamp(case.start_time.ToDatetime(), tz="UTC")
    step = pd.Timedelta(minutes=interval_minutes_of(case))
    periods = case.periods or max((series.index[-1] - start) // step + 1, 1)
    starts = pd.date_range(start, periods=periods, freq=step)
    if len(missing := starts.difference(pd.DatetimeIndex(series.dropna().index))):
        raise ValueError(f"has no value for {missing[0]:%Y-%m-%d %H:%M} UTC")
    return series[starts]


def _listed(value: Iterable[Any]) -> list[Any]:
    return list(value) if is_many(value) else [value]


def _curve(prices: Any) -> Curve:
    if not isinstance(prices, Mapping):
        return Curve(linear=as_number(prices))
    curve = Curve()
    for up_to_mw, price in sorted((as_number(mw), as_number(p)) for mw, p in prices.items()):
        curve.blocks.add(up_to_mw=up_to_mw, price=price)
    return curve


def _scalar(field: Field, value: Any) -> Any:
    match field.descriptor.type:
        case FieldDescriptor.TYPE_STRING:
            return as_id(value)
        case FieldDescriptor.TYPE_DOUBLE:
            return as_number(value)
        case FieldDescriptor.TYPE_BOOL:
            return to_truth(value)
        case FieldDescriptor.TYPE_ENUM:
            choices = list(field.choices().items())[1:]
            for name, number in choices:
                if key(name) == key(value):
                    return number
            names = ", ".join(name for name, _ in choices)
            raise ValueError(f"must be one of {names}, not {quoted(value)}")
        case _:
            if not as_number(value).is_integer():
                raise ValueError(f"must be a whole number, not {quoted(value)}")
            return int(value)
