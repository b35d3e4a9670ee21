"""The spinning reserves of an RTS-GMLC folder."""

from pathlib import Path

from flexclear.formats._cells import key, to_id
from flexclear.formats._imported import Log
from flexclear.formats._rts_series import HOUR_MINUTES, Pointers, Series
from flexclear.formats._rts_system import System, table
from flexclear.v1.case_pb2 import ReserveProduct

_CATEGORIES = "Eligible Device SubCategories"
_COLUMNS = ("Reserve Product", "Timeframe (sec)", "Eligible Regions", _CATEGORIES, "Direction")
_DIRECTIONS = {"up": ReserveProduct.DIRECTION_UP, "down": ReserveProduct.DIRECTION_DOWN}


def read_reserves(
    source: Path, system: System, pointers: Pointers, log: Log
) -> list[tuple[ReserveProduct, Series]]:
    """Each product without its requirement, and the hourly series of that requirement."""
    case = system.request.case
    areas = {bus.id: key(bus.area) for bus in case.buses}
    products, others = [], []
    for row in table(source, "reserves.csv", log, _COLUMNS):
        name = row.id("Reserve Product")
        if not key(name).startswith("spin"):
            others.append(name)
            continue
        regions, categories = _listed(row.id("Eligible Regions")), _listed(row.id(_CATEGORIES))
        product = ReserveProduct(
            id=name,
            direction=_DIRECTIONS.get(
                key(row.id("Direction")), ReserveProduct.DIRECTION_UNSPECIFIED
            ),
            response_minutes=row.number("Timeframe (sec)") / 60,
            resource_ids=[
                unit.id
                for units in (case.generators, case.storage)
                for unit in units
                if areas.get(unit.bus) in regions and system.categories[unit.id] in categories
            ],
        )
        if not product.direction:
            row.fault("Direction", "must be Up or Down")
        if not product.resource_ids:
            row.fault(_CATEGORIES, f"match no Category of gen.csv in the regions of {name}")
        if (name, "requirement") not in pointers.day_ahead():
            log.fault(pointers.place, f"points to no day-ahead Requirement for {name}")
        products.append(product)
    wanted = [(product.id, "requirement") for product in products]
    needs = pointers.read(HOUR_MINUTES, wanted, log, required=True)
    log.check()
    if not products:
        cause = "has no effect: reserves.csv lists no spinning reserve; leave it out"
        log.refuse("--reserves", cause)
    text = "Reserve products have no offers and no shortage price, and wind does not serve them"
    log.note_each(text, [product.id for product in products])
    log.note_each("Left out reserves other than spinning reserve", others)
    return [(product, needs[product.id, "requirement"]) for product in products]


def _listed(cell: str) -> set[str]:
    """The entries of a cell such as `(Gas CT,Coal)`."""
    return {key(to_id(entry.strip())) for entry in cell.strip("()").split(",")}
