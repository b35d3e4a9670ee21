"""A table of measurements, for a replay or as history: whose series each one is."""

from flexclear.formats._imported import Log, quoted
from flexclear.formats._options import TableSource
from flexclear.formats._series import Expected, Item, SeriesTable
from flexclear.formats._ver_tables import PLANT_NAMES
from flexclear.v1.case_pb2 import Case

ACTUAL, FORECAST = "actual_mw", "forecast_mw"
_POWERS = {
    ACTUAL: "actuals, measured, metered, observed, available, actual output, demand, load",
    FORECAST: "forecasts, point forecast, expected, predicted, prediction, p50",
}

# A kind (plant, portfolio, zone or load), and an id.
Subject = tuple[str, str]


class Measured:
    """Where a zone or load has a plant's id, its series is named as in `zone 1` or `load 1`."""

    def __init__(self, source: TableSource, title: str, case: Case, log: Log) -> None:
        subjects = subjects_of(case)
        expected = Expected(title, _POWERS, f"{PLANT_NAMES}, zone, area", subjects)
        self.series = series = SeriesTable(
            SeriesTable.open(source, expected, log), expected, case, log
        )
        self.items: dict[Subject, Item] = {}
        unknown = []
        for item in series.items.values():
            name = expected.known_id(item.id)
            if not item.id and len(case.vers) == 1:
                name = case.vers[0].id
            if name is None or ACTUAL not in item.columns:
                unknown.append(item.id)
            elif (other := self.items.setdefault(subjects[name], item)) is not item:
                log.fault(series.place, f"{quoted(other.id)} and {quoted(item.id)} are one series")
        if not self.items:
            series.refuse_header("has no actual values of a plant or zone of the case")
        series.leave_out_unknown()
        log.note_each(f"{series.place}: left out the series of", unknown)


def subjects_of(case: Case) -> dict[str, Subject]:
    """By each name that its series may have. Where two have the same name, the first keeps it."""
    names = [(ver.id, ("plant", ver.id)) for ver in case.vers]
    names += [(portfolio.id, ("portfolio", portfolio.id)) for portfolio in case.portfolios]
    for prefix in ("", "zone ", "area "):
        names += [(prefix + zone.id, ("zone", zone.id)) for zone in case.load_zones]
    if len(case.load_zones) == 1:
        names += [(name, ("zone", case.load_zones[0].id)) for name in ("load", "demand")]
    for prefix in ("", "load "):
        names += [(prefix + load.id, ("load", load.id)) for load in case.loads]
    subjects: dict[str, Subject] = {}
    for name, subject in names:
        subjects.setdefault(name, subject)
    return subjects
