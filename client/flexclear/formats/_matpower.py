"""A MATPOWER case as a request, with the meaning that MATPOWER's DC optimal power flow gives it."""

import math
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

import numpy as np

from flexclear.formats._curves import mirror, set_points
from flexclear.formats._imported import Log
from flexclear.formats._matpower_files import CaseFile
from flexclear.formats._options import LEAST_REACTANCE_PU
from flexclear.v1.bids_pb2 import Curve
from flexclear.v1.case_pb2 import Generator, Line
from flexclear.v1.request_pb2 import ClearRequest

# Zero-based columns, under MATPOWER's own names.
BUS_I, BUS_TYPE, PD, GS = 0, 1, 2, 4
F_BUS, T_BUS, BR_X, RATE_A, RATE_B, RATE_C = 0, 1, 3, 5, 6, 7
TAP, SHIFT, BR_STATUS, ANGMIN, ANGMAX = range(8, 13)
GEN_BUS, GEN_STATUS, PMAX, PMIN, RAMP_AGC, RAMP_10, RAMP_30 = 0, 7, 8, 9, 16, 17, 18
MODEL, STARTUP, SHUTDOWN, NCOST, COST = range(5)
ISOLATED, PW_LINEAR, POLYNOMIAL = 4, 1, 2

_READ = {"version", "baseMVA", "bus", "branch", "gen", "gencost", "genfuel"}
Row = list[float]


def from_matpower(file: CaseFile, log: Log) -> ClearRequest:
    """Buses keep their numbers. Line L7 and generator G7 are of row 7; load D7 is at bus 7."""
    return _Converter(file, log).convert()


class _Converter:
    def __init__(self, file: CaseFile, log: Log) -> None:
        self.file, self.log = file, log
        self.request = ClearRequest()
        self.case = self.request.case
        # Whether each bus is in service, by its number.
        self.live: dict[float, bool] = {}
        # From a note to the ids that it is about.
        self.notes: dict[str, list[str]] = defaultdict(list)

    def convert(self) -> ClearRequest:
        log, fields = self.log, self.file.fields
        buses = self._rows("bus", GS + 1, numbers=(BUS_I, BUS_TYPE, PD, GS))
        used = (F_BUS, T_BUS, BR_X, RATE_A, TAP, SHIFT, BR_STATUS)
        branches = self._rows("branch", BR_STATUS + 1, numbers=used)
        units = self._rows("gen", PMIN + 1, numbers=(GEN_BUS, GEN_STATUS, PMAX, PMIN))
        base = fields.get("baseMVA")
        if not isinstance(base, np.ndarray) or base.size != 1 or not 0 < base.item() < math.inf:
            log.refuse(self.file.name, "needs baseMVA, as one number above 0")
        log.check()
        self.case.name, self.case.base_mva = Path(self.file.name).name.split(".")[0], base.item()
        self._add_buses(buses)
        self._add_lines(branches)
        self._add_units(units)
        log.note(
            "Read as a lossless DC network: resistance, charging, reactive power, voltages and "
            "the stored operating point are left out."
        )
        for text, ids in self.notes.items():
            log.note_each(text, ids)
        log.note_each("Left out the fields", [name for name in fields if name not in _READ])
        if any("dc" in name.lower() for name in fields):
            log.note("DC lines and converters are left out, and carry no power.")
        return self.request

    def _rows(self, name: str, least: int, numbers: tuple[int, ...] = ()) -> list[Row]:
        matrix = self.file.fields.get(name)
        if not isinstance(matrix, np.ndarray):
            self.log.fault(self.file.name, f"has no {name} matrix")
        elif matrix.size and matrix.shape[1] < least:
            cause = f"has {matrix.shape[1]} columns, but needs at least {least}"
            self.log.fault(self.file.place(name, 0), cause)
        elif name == "bus" and not matrix.size:
            why = "; three-phase networks are not read" if "bus3p" in self.file.fields else ""
            self.log.fault(self.file.name, f"has an empty bus matrix{why}")
        elif matrix.size:
            for row, column in np.argwhere(np.isnan(matrix[:, numbers])).tolist():
                self.log.fault(self.file.place(name, row), f"column {numbers[column] + 1} is NaN")
            # Later columns are optional, and 0 means that they are not given.
            padding = max(RAMP_30 + 1 - matrix.shape[1], 0) if name != "gencost" else 0
            rows: list[Row] = np.pad(matrix.astype(float), ((0, 0), (0, padding))).tolist()
            return rows
        return []

    def _add_buses(self, rows: list[Row]) -> None:
        for index, row in enumerate(rows):
            bus, place = _label(row[BUS_I]), self.file.place("bus", index)
            if row[BUS_I] in self.live:
                self.log.fault(place, f"repeats bus {bus}")
            self.live[row[BUS_I]] = row[BUS_TYPE] != ISOLATED
            if row[BUS_TYPE] == ISOLATED:
                self.notes["Left out isolated buses (type 4), with all at them"].append(bus)
                continue
            self.case.buses.add(id=bus)
            if row[GS]:
                self.notes["Shunt conductance counts as load at buses"].append(bus)
            if row[PD] or row[GS]:
                self.log.places[f"case.loads[{len(self.case.loads)}]"] = place
                self.case.loads.add(id=f"D{bus}", bus=bus, demand_mw=[row[PD] + row[GS]])

    def _connected(self, place: str, *buses: float) -> bool:
        for bus in buses:
            if bus not in self.live:
                self.log.fault(place, f"bus {_label(bus)} is not in the bus matrix")
        return all(map(self.live.get, buses))

    def _add_lines(self, rows: list[Row]) -> None:
        for index, row in enumerate(rows):
            line_id, place = f"L{index + 1}", self.file.place("branch", index)
            if not (row[BR_STATUS] and self._connected(place, row[F_BUS], row[T_BUS])):
                self.notes["Left out lines that are out of service"].append(line_id)
                continue
            if row[F_BUS] == row[T_BUS]:
                self.notes["Left out lines from a bus to itself"].append(line_id)
                continue
            self.log.places[f"case.lines[{len(self.case.lines)}]"] = place
            line = self.case.lines.add(
                id=line_id,
                from_bus=_label(row[F_BUS]),
                to_bus=_label(row[T_BUS]),
                reactance_pu=row[BR_X],
                tap_ratio=row[TAP],
                phase_shift_degrees=row[SHIFT],
            )
            if abs(row[BR_X]) < LEAST_REACTANCE_PU and self.log.options.tie_reactance_pu is None:
                cause = f"line {line_id} has a reactance of {row[BR_X]:.2g} p.u."
                self.log.fault(place, f"{cause}; give --tie-reactance-pu, such as 1e-5")
            self._set_limits(line, row)

    def _set_limits(self, line: Line, row: Row) -> None:
        if row[RATE_A] not in (0, math.inf):
            line.limit_mw = row[RATE_A]
        self._apply_angle_limit(line, row[ANGMIN], row[ANGMAX])
        emergency_mw = row[RATE_C] or row[RATE_B] or row[RATE_A]
        if not line.HasField("limit_mw"):
            self.notes["No rating, so no limit, for lines"].append(line.id)
        elif line.limit_mw < emergency_mw < math.inf:
            line.emergency_limit_mw = emergency_mw
            self.log.note("Emergency limits are rateC, or else rateB.")
        elif emergency_mw not in (0, line.limit_mw):
            text = "Left out emergency ratings that are infinite or below rateA, for lines"
            self.notes[text].append(line.id)

    def _apply_angle_limit(self, line: Line, low_degrees: float, high_degrees: float) -> None:
        """In a DC network a limit on the angle across a line is one on its flow."""
        degrees = min(-low_degrees, high_degrees)
        if low_degrees == high_degrees == 0 or degrees >= 360 or line.reactance_pu == 0:
            return
        radians = math.radians(degrees - abs(line.phase_shift_degrees))
        limit_mw = self.case.base_mva * radians / abs(line.reactance_pu * (line.tap_ratio or 1))
        if line.HasField("limit_mw") and limit_mw >= line.limit_mw:
            return
        if -low_degrees == high_degrees > 0 and not line.phase_shift_degrees:
            line.limit_mw = limit_mw
            self.notes["The angle limit is the tighter, and sets the MW limit, of lines"].append(
                line.id
            )
        else:
            self.notes["Left out angle limits that differ by direction, for lines"].append(line.id)

    def _add_units(self, rows: list[Row]) -> None:
        costs, fuels = self._cost_rows(len(rows)), self.file.fields.get("genfuel")
        for index, row in enumerate(rows):
            unit_id, place = f"G{index + 1}", self.file.place("gen", index)
            if not (row[GEN_STATUS] > 0 and self._connected(place, row[GEN_BUS])):
                self.notes["Left out generators that are out of service"].append(unit_id)
                continue
            unit = Generator(
                id=unit_id, bus=_label(row[GEN_BUS]), min_mw=row[PMIN], max_mw=row[PMAX]
            )
            cost = self._curve(costs[index], index) if costs else None
            if -math.inf < row[PMIN] < 0 == row[PMAX]:
                self._add_dispatchable_load(unit, cost or Curve(), index)
                continue
            self._set_ramp(unit, row)
            if isinstance(fuels, list) and len(fuels) == len(rows):
                self.log.fuels[unit_id] = fuels[index]
            if cost is not None:
                self._add_offer(unit, cost, costs[index], index)
            self.log.places[f"case.generators[{len(self.case.generators)}]"] = place
            self.case.generators.append(unit)

    def _set_ramp(self, unit: Generator, row: Row) -> None:
        for column, name, minutes in (
            (RAMP_AGC, "ramp_agc", 1),
            (RAMP_10, "ramp_10", 10),
            (RAMP_30, "ramp_30", 30),
        ):
            if row[column] not in (0, math.inf):
                unit.ramp_up_mw_per_minute = unit.ramp_down_mw_per_minute = row[column] / minutes
                self.notes[f"Ramp rates are from {name} for generators"].append(unit.id)
                return

    def _add_offer(self, unit: Generator, cost: Curve, row: Row, index: int) -> None:
        offers = self.request.bids.energy_offers
        self.log.places[f"bids.energy_offers[{len(offers)}]"] = self.file.place("gencost", index)
        offers.add(resource_id=unit.id, cost=cost)
        unit.commitment.startup_cost = row[STARTUP]
        if row[SHUTDOWN]:
            self.notes["Left out the shut-down costs of generators"].append(unit.id)

    def _add_dispatchable_load(self, unit: Generator, cost: Curve, index: int) -> None:
        self.case.loads.add(id=unit.id, bus=unit.bus, demand_mw=[-unit.min_mw])
        bids = self.request.bids.demand_bids
        self.log.places[f"bids.demand_bids[{len(bids)}]"] = self.file.place("gencost", index)
        bids.add(load_id=unit.id, benefit=mirror(cost, unit.min_mw))
        self.notes["Generators that only consume became loads with a bid"].append(unit.id)

    def _cost_rows(self, units: int) -> list[Row]:
        if not np.size(self.file.fields.get("gencost", [])):
            self.log.note("The case has no gencost, so all generation is free.")
            return []
        rows = self._rows("gencost", COST, numbers=(MODEL, NCOST))
        if len(rows) == 2 * units:
            self.log.note("Left out the costs of reactive power.")
        elif rows and len(rows) != units:
            cause = f"gencost has {len(rows)} rows for {units} generators"
            self.log.fault(self.file.place("gencost", 0), cause)
            return []
        return rows[:units]

    def _curve(self, row: Row, index: int) -> Curve:
        curve = Curve()
        try:
            _set_cost(curve, row)
        except ValueError as error:
            self.log.fault(self.file.place("gencost", index), f"the cost of G{index + 1} {error}")
        return curve


def _set_cost(curve: Curve, row: Row) -> None:
    if row[MODEL] not in (PW_LINEAR, POLYNOMIAL):
        raise ValueError(f"has model {row[MODEL]:g}, which is neither 1 nor 2")
    count = row[NCOST] * (2 if row[MODEL] == PW_LINEAR else 1)
    if not row[NCOST].is_integer() or not 0 <= count <= len(row) - COST:
        raise ValueError(f"needs {count:g} numbers, but its row has room for {len(row) - COST}")
    terms = row[COST : COST + int(count)]
    if row[MODEL] == POLYNOMIAL:
        if any(terms[:-3]):
            raise ValueError("is a polynomial of a degree above 2")
        curve.quadratic, curve.linear, curve.constant = [0, 0, 0, *terms][-3:]
        return
    points = list(dict.fromkeys(zip(terms[::2], terms[1::2], strict=True)))
    if not points or not all(left[0] < right[0] for left, right in pairwise(points)):
        raise ValueError("needs points by rising MW")
    if len(points) == 1:
        curve.constant = points[0][1]
    else:
        set_points(curve, [mw for mw, _ in points], [cost for _, cost in points])


def _label(number: float) -> str:
    return str(int(number)) if number.is_integer() else str(number)
