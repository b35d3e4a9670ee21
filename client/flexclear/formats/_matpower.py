"""A MATPOWER case as a request, with the meaning that MATPOWER's DC optimal power flow gives it."""

import math
from pathlib import Path

import numpy as np

from flexclear.formats import _matpower_extensions as extensions
from flexclear.formats._branches import note_shared_references, set_limits, set_reactance
from flexclear.formats._curves import mirror
from flexclear.formats._imported import Log
from flexclear.formats._matpower_costs import COST, MODEL, NCOST, SHUTDOWN, STARTUP, cost_curve
from flexclear.formats._matpower_files import CaseFile, label
from flexclear.formats._stand_ins import UNLIMITED_MW
from flexclear.v1.bids_pb2 import Curve
from flexclear.v1.case_pb2 import Generator
from flexclear.v1.request_pb2 import ClearRequest

# Zero-based columns and codes, under MATPOWER's own names.
BUS_I, BUS_TYPE, PD, GS, BUS_AREA = 0, 1, 2, 4, 6
F_BUS, T_BUS, BR_R, BR_X, RATE_A, RATE_C = 0, 1, 2, 3, 5, 7
TAP, SHIFT, BR_STATUS, ANGMIN, ANGMAX = range(8, 13)
GEN_BUS, GEN_STATUS, PMAX, PMIN, RAMP_AGC, RAMP_10, RAMP_30 = 0, 7, 8, 9, 16, 17, 18
REF, ISOLATED = 3, 4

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

    def convert(self) -> ClearRequest:
        log, file, fields = self.log, self.file, self.file.fields
        buses = self._rows("bus", GS + 1, used=(BUS_I, BUS_TYPE, PD, GS))
        if "bus" in fields and not file.has("bus"):
            why = "; three-phase networks are not read" if "bus3p" in fields else ""
            log.fault(file.name, f"has an empty bus matrix{why}")
        used = (F_BUS, T_BUS, BR_X, RATE_A, TAP, SHIFT, BR_STATUS)
        branches = self._rows("branch", BR_STATUS + 1, used=used)
        units = self._rows("gen", PMIN + 1, used=(GEN_BUS, GEN_STATUS, PMAX, PMIN))
        base = fields.get("baseMVA")
        if not isinstance(base, np.ndarray) or base.size != 1 or not 0 < base.item() < math.inf:
            log.refuse(self.file.name, "needs baseMVA, as one number above 0")
        log.check()
        self.case.name, self.case.base_mva = Path(self.file.name).name.split(".")[0], base.item()
        self._add_buses(buses)
        self._add_lines(branches)
        self._add_units(units)
        extensions.add_dc_lines(file, self._connected, self.request, log)
        extensions.add_interfaces(file, len(branches), self.request, log)
        extensions.add_reserves(file, units, self.request, log)
        log.note(
            "Read as a lossless DC network: resistance, charging, reactive power, voltages and "
            "the stored operating point are left out."
        )
        log.note_mentions()
        log.check()
        references = [label(row[BUS_I]) for row in buses if row[BUS_TYPE] == REF]
        note_shared_references(self.case, references, log)
        extensions.note_the_rest(file, log)
        return self.request

    def _rows(self, name: str, least: int, used: tuple[int, ...]) -> list[Row]:
        # Later columns are optional, and 0 means that they are not given.
        return self.file.rows(name, least, used, self.log, padded_to=RAMP_30 + 1)

    def _add_buses(self, rows: list[Row]) -> None:
        for index, row in enumerate(rows):
            bus, place = label(row[BUS_I]), self.file.place("bus", index)
            if row[BUS_I] in self.live:
                self.log.fault(place, f"repeats bus {bus}")
            self.live[row[BUS_I]] = row[BUS_TYPE] != ISOLATED
            if row[BUS_TYPE] == ISOLATED:
                self.log.mention("Left out isolated buses (type 4), with all at them", bus)
                continue
            self.case.buses.add(id=bus, area=label(row[BUS_AREA]) if row[BUS_AREA] > 0 else "")
            if row[GS]:
                self.log.mention("Shunt conductance counts as load at buses", bus)
            if row[PD] or row[GS]:
                self.log.places[f"case.loads[{len(self.case.loads)}]"] = place
                self.case.loads.add(id=f"D{bus}", bus=bus, demand_mw=[row[PD] + row[GS]])

    def _connected(self, place: str, *buses: float) -> bool:
        for bus in buses:
            if bus not in self.live:
                self.log.fault(place, f"bus {label(bus)} is not in the bus matrix")
        return all(map(self.live.get, buses))

    def _add_lines(self, rows: list[Row]) -> None:
        for index, row in enumerate(rows):
            line_id, place = f"L{index + 1}", self.file.place("branch", index)
            if not (row[BR_STATUS] and self._connected(place, row[F_BUS], row[T_BUS])):
                self.log.mention("Left out lines that are out of service", line_id)
                continue
            if row[F_BUS] == row[T_BUS]:
                self.log.mention("Left out lines from a bus to itself", line_id)
                continue
            self.log.places[f"case.lines[{len(self.case.lines)}]"] = place
            line = self.case.lines.add(
                id=line_id,
                from_bus=label(row[F_BUS]),
                to_bus=label(row[T_BUS]),
                tap_ratio=row[TAP],
                phase_shift_degrees=row[SHIFT],
            )
            set_reactance(line, row[BR_R], row[BR_X], self.log)
            angles = row[ANGMIN], row[ANGMAX]
            set_limits(line, row[RATE_A : RATE_C + 1], angles, self.case.base_mva, self.log)

    def _add_units(self, rows: list[Row]) -> None:
        costs, fuels = self._cost_rows(len(rows)), self.file.fields.get("genfuel")
        for index, row in enumerate(rows):
            unit_id, place = f"G{index + 1}", self.file.place("gen", index)
            if not (row[GEN_STATUS] > 0 and self._connected(place, row[GEN_BUS])):
                self.log.mention("Left out generators that are out of service", unit_id)
                self.log.idle_units.add(unit_id)
                continue
            unit = Generator(
                id=unit_id, bus=label(row[GEN_BUS]), min_mw=row[PMIN], max_mw=row[PMAX]
            )
            cost_place = self.file.place("gencost", index)
            cost = cost_curve(costs[index], unit_id, cost_place, self.log) if costs else None
            if -UNLIMITED_MW < row[PMIN] < 0 == row[PMAX]:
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
                self.log.mention(f"Ramp rates are from {name} for generators", unit.id)
                return

    def _add_offer(self, unit: Generator, cost: Curve, row: Row, index: int) -> None:
        offers = self.request.bids.energy_offers
        self.log.places[f"bids.energy_offers[{len(offers)}]"] = self.file.place("gencost", index)
        offers.add(resource_id=unit.id, cost=cost)
        unit.commitment.startup_cost = row[STARTUP]
        if row[SHUTDOWN]:
            self.log.mention("Left out the shut-down costs of generators", unit.id)

    def _add_dispatchable_load(self, unit: Generator, cost: Curve, index: int) -> None:
        self.case.loads.add(id=unit.id, bus=unit.bus, demand_mw=[-unit.min_mw])
        bids = self.request.bids.demand_bids
        self.log.places[f"bids.demand_bids[{len(bids)}]"] = self.file.place("gencost", index)
        bids.add(load_id=unit.id, benefit=mirror(cost, unit.min_mw))
        self.log.mention("Generators that only consume became loads with a bid", unit.id)

    def _cost_rows(self, units: int) -> list[Row]:
        if not self.file.has("gencost"):
            self.log.note("The case has no gencost.")
            return []
        rows = self.file.rows("gencost", COST, (MODEL, NCOST), self.log)
        if len(rows) == 2 * units:
            self.log.note("Left out the costs of reactive power.")
        elif rows and len(rows) != units:
            cause = f"gencost has {len(rows)} rows for {units} generators"
            self.log.fault(self.file.place("gencost", 0), cause)
            return []
        return rows[:units]
