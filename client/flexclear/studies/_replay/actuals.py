"""What each VER could actually give, and what each load zone actually took."""

import numpy as np

from flexclear.formats import ImportOptions
from flexclear.formats._imported import Log, some
from flexclear.formats._measured import ACTUAL, Measured, Subject
from flexclear.formats._options import TableSource
from flexclear.formats._series import Horizon
from flexclear.formats._unchecked import stacked_mw
from flexclear.formats._wind import Floats
from flexclear.v1.case_pb2 import Case


def read_actuals(
    source: TableSource, case: Case, options: ImportOptions
) -> tuple[Floats, list[str]]:
    """MW by period, by sample within it, and by VER and then load zone; and notes on the reading.

    A zone's demand is its own series, or the sum of its loads' series, or else its forecast.
    """
    log = Log(options)
    measured = Measured(source, "actuals", case, log)
    series = measured.series
    if missing := [ver.id for ver in case.vers if ("plant", ver.id) not in measured.items]:
        series.refuse_header(f"has no {'column' if series.is_wide else 'rows'} for {some(missing)}")
    horizon = Horizon(case, series, may_hold=False)
    shape = (case.periods or 1, horizon.samples)

    def read(subject: Subject) -> Floats:
        item = measured.items[subject]
        if (rows := horizon.rows(item)) is None:
            return np.zeros(shape)
        reader = series.output_mw if subject[0] == "plant" else series.mw
        return np.broadcast_to(reader(item, ACTUAL, rows), shape)

    columns, unmeasured = [read(("plant", ver.id)) for ver in case.vers], []
    for zone in case.load_zones:
        parts = [("load", load_id) for load_id in zone.load_ids]
        parts = [("zone", zone.id)] if ("zone", zone.id) in measured.items else parts
        if all(part in measured.items for part in parts):
            columns.append(np.sum([read(part) for part in parts], axis=0))
        else:
            members = set(zone.load_ids)
            loads = (load for load in case.loads if load.id in members)
            forecast_mw = stacked_mw(loads, "demand_mw", "--actuals", log).sum(axis=0)
            columns.append(np.broadcast_to(forecast_mw[:, None], shape))
            unmeasured.append(zone.id)
    log.check()
    log.note_each(f"{series.place} has no demand, so it equals the forecast, for zones", unmeasured)
    return np.stack(columns, axis=-1), log.notes
