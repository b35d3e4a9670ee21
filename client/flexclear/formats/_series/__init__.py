"""The one reader of time series: forecasts, loads, actuals and history.

`header` and `titles` decide what each column holds, `clock` reads the times, `table` gives each
item's values in MW, whether the table is wide or long, and `horizon` picks the rows of a case's
periods.
"""

from flexclear.formats._series.horizon import Horizon, complete_horizon
from flexclear.formats._series.table import Item, SeriesTable
from flexclear.formats._series.titles import Expected, percentile

__all__ = ["Expected", "Horizon", "Item", "SeriesTable", "complete_horizon", "percentile"]
