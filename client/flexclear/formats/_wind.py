"""Wind forecasts and their bounds, from nothing but the past and a day-ahead forecast."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# All in steps of five minutes.
STEP_MINUTES = 5
HISTORY_STEPS = 28 * 288
LEAST_HISTORY_STEPS = 288
_MEMORY_STEPS = 72

COVERAGE = 0.95
_LEVELS = 5


def forecast_band(
    past_mw: Floats, past_day_ahead_mw: Floats, day_ahead_mw: Floats, capacity_mw: float
) -> Floats:
    """One plant's lower bound, forecast and upper bound for each step of `day_ahead_mw`.

    The forecast blends the last output with the day-ahead forecast, by the weight that did best
    at the same lead in the past. The bounds are quantiles of that blend's past errors.
    """
    band = np.outer([0, 1, 0], day_ahead_mw)
    if len(past_mw) < LEAST_HISTORY_STEPS:
        band[2] = capacity_mw
        return np.clip(band, 0, capacity_mw)
    for step in range(min(len(day_ahead_mw), _MEMORY_STEPS)):
        lead = step + 1
        actual, planned = past_mw[lead:], past_day_ahead_mw[lead:]
        gap = past_mw[:-lead] - planned
        weight = np.clip(gap @ (actual - planned) / (gap @ gap + 1e-9), 0, 1)
        ahead = day_ahead_mw[step : step + 1]
        forecast = ahead + weight * (past_mw[-1] - ahead)
        band[:, step : step + 1] = _with_bounds(forecast, planned + weight * gap, actual)
    if len(day_ahead_mw) > _MEMORY_STEPS:
        later = day_ahead_mw[_MEMORY_STEPS:]
        band[:, _MEMORY_STEPS:] = _with_bounds(later, past_day_ahead_mw, past_mw)
    return np.clip(band, 0, capacity_mw)


def _with_bounds(forecast_mw: Floats, past_forecast_mw: Floats, past_mw: Floats) -> Floats:
    """Errors grow and skew with output, so only those of similar forecasts count."""
    groups = np.array_split(np.argsort(past_forecast_mw), _LEVELS)
    levels = np.searchsorted([past_forecast_mw[group[-1]] for group in groups[:-1]], forecast_mw)
    band = np.tile(forecast_mw, (3, 1))
    tail = (1 - COVERAGE) / 2
    for level in np.unique(levels):
        errors = (past_mw - past_forecast_mw)[groups[level]]
        low, high = np.quantile(errors, [tail, 1 - tail])
        band[:, levels == level] += [[min(low, 0)], [0], [max(high, 0)]]
    return band
