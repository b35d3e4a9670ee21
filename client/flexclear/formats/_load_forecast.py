"""Load forecasts and their bounds, from nothing but the past and a day-ahead forecast."""

import numpy as np

from flexclear.formats._wind import COVERAGE, LEAST_HISTORY_STEPS, STEP_MINUTES, Floats

# The band, as a share of the load, while there are too few past errors to size one.
UNTESTED_BAND = 0.1

_HOUR_STEPS = 60 // STEP_MINUTES
# Beyond this lead, the last error says nothing of the next.
_MEMORY_STEPS = 6 * _HOUR_STEPS


def load_band(past_error_mw: Floats, day_ahead_mw: Floats) -> Floats:
    """One area's lower bound, forecast and upper bound for each step of `day_ahead_mw`.

    Load follows the shape of its day-ahead forecast, so it is that forecast's error that persists.
    It fades to its mean by the weight that did best at the same lead in the past. The bounds are
    quantiles of what that missed at the same minute of the hour, as load jumps on the hour.
    """
    if len(past_error_mw) < LEAST_HISTORY_STEPS:
        return np.outer([1 - UNTESTED_BAND, 1, 1 + UNTESTED_BAND], day_ahead_mw)
    bias_mw = past_error_mw.mean()
    errors, tail = past_error_mw - bias_mw, (1 - COVERAGE) / 2
    band = np.tile(day_ahead_mw + bias_mw, (3, 1))
    for step in range(len(day_ahead_mw)):
        lead, weight, missed = step + 1, 0.0, errors
        if lead <= _MEMORY_STEPS:
            earlier, later = errors[:-lead], errors[lead:]
            weight = np.clip(earlier @ later / (earlier @ earlier + 1e-9), 0, 1)
            missed = later - weight * earlier
        same_minute = missed[(len(missed) + step) % _HOUR_STEPS :: _HOUR_STEPS]
        low, high = np.quantile(same_minute, [tail, 1 - tail])
        band[:, step] += weight * errors[-1] + np.array([min(low, 0), 0, max(high, 0)])
    return band
