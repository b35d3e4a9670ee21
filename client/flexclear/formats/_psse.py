"""A PSS/E .raw file as a request."""

import math
import re
from bisect import bisect_left
from itertools import filterfalse

from flexclear.formats._imported import Log
from flexclear.formats._powerio import Item, Network, from_network, parse
from flexclear.formats._psse_records import DC, SWITCHES, VSC, Record, layout_of, split_fields
from flexclear.formats._psse_sections import RawFile, read_sections
from flexclear.v1.request_pb2 import ClearRequest

# Sections that can hold active power or topology, which the request then lacks.
_LEFT_OUT = {
    "MULTI-TERMINAL DC": "multi-terminal DC lines, which carry no power here",
    "FACTS DEVICE": "FACTS devices",
    "GNE": "GNE devices",
    "INDUCTION MACHINE": "induction machines and their power",
    "SUBSTATION": "the nodes and breakers inside substations, whose buses stay as listed",
}
# The fields that hold an item's buses, and the one that holds its status.
_ENDS = {
    "LOAD": (("I",), "STAT"),
    "FIXED SHUNT": (("I",), "STAT"),
    "GENERATOR": (("I",), "STAT"),
    "BRANCH": (("I", "J"), "STAT"),
    SWITCHES: (("I", "J"), "STAT"),
    "TRANSFORMER": (("I", "J", "K"), "STAT"),
    DC: (("IPR", "IPI"), "MDC"),
    VSC: (("IBUS1", "IBUS2"), "MDC"),
}
# By the status of a three-winding transformer, the bus of the one winding that is out of service.
_IDLE_WINDING = {2.0: "J", 3.0: "K", 4.0: "I"}
# The codes of a converter's TYPE, of a transformer's CW and of a DC line's MDC.
_OFF, _HOLDS_VOLTAGE = 0, 1
_WINDINGS_IN_KV = 2
_HOLDS_CURRENT = 2


def from_raw(text: str, name: str, log: Log) -> ClearRequest:
    raw = read_sections(text, name, log)
    network = _Reader(raw, log).network()
    for section, what in _LEFT_OUT.items():
        if records := raw.sections[section]:
            log.note(f"{raw.place(records[0])}: left out {what}.")
    return from_network(network, name, log)


class _Reader:
    def __init__(self, raw: RawFile, log: Log) -> None:
        self.raw, self.log, self.sections = raw, log, raw.sections
        self.base_kv: dict[float, float] = {}

    def network(self) -> Network:
        raw, log, buses = self.raw, self.log, self.sections["BUS"]
        self._read_buses()
        bus_count = len(buses)
        # Items out of service may name buses that are gone. powerio needs them, as isolated ones.
        for bus in self._check_ends():
            self.base_kv[bus] = 1
            row = [f"{bus:.0f}", "", "1", "4"]
            buses.append(Record(layout_of("BUS", raw.revision), [0], [row]))
        log.check()
        zcods = [self._number(r, "ZCOD") for r in self.sections["TRANSFORMER"] if _is_star(r)]
        for record in self.sections["TRANSFORMER"]:
            self._complete_ratios(record)
            # powerio drops a ZCOD in some revisions and refuses it in others, and never applies it.
            record["ZCOD"] = "0"
        try:
            network, warnings = parse(raw.text(), "psse")
        except ValueError as error:
            log.refuse(*_located(str(error), raw))
        for warning in warnings:
            log.note(f"{raw.name}: {warning.rstrip('.')}.")
        del buses[bus_count:], network["buses"][bus_count:]
        self._add_records(network)
        for transformer, zcod in zip(network["transformers_3w"], zcods, strict=True):
            transformer["extras"]["psse_zcod"] = zcod
        network["hvdc"] += map(self._vsc_line, self.sections[VSC])
        return network

    def _number(self, record: Record, name: str) -> float:
        try:
            value = float(record[name])
        except ValueError:
            value = math.nan
        # A larger number would overflow when squared.
        if not abs(value) < 1e100:
            is_first = record is self.sections["BUS"][0] and name == "I"
            advice = "; only two lines of titles follow the header" * is_first
            self._fault(record, name, f'"{record[name]}" is not a finite number{advice}')
            self.log.check()
        return value

    def _fault(self, record: Record, name: str, cause: str) -> None:
        row, at = record.layout.positions[name]
        place = f"{self.raw.name}, line {record.lines[row]}"
        self.log.fault(place, f"field {at + 1} ({name}) {cause}")

    def _read_buses(self) -> None:
        for record in self.sections["BUS"]:
            if record.missing:
                self._fault(record, "I", "is missing, and has no default")
            self.base_kv[self._number(record, "I")] = self._number(record, "BASKV")
            if self._number(record, "IDE") not in (1, 2, 3, 4):
                self.log.mention("Read as load buses those whose IDE is not 1 to 4", record["I"])
        if not self.base_kv:
            self.log.refuse(self.raw.name, "has no bus")

    def _check_ends(self) -> list[float]:
        """Log the faults of the items in service, and return the buses that only others name."""
        gone = {}
        for section, (ends, status_field) in _ENDS.items():
            for record in self.sections[section]:
                status = self._number(record, status_field)
                if section == VSC and not record.missing:
                    # A converter of TYPE 0 is out of service, and so is its line.
                    status *= self._number(record, "TYPE1") * self._number(record, "TYPE2")
                for name in record.missing:
                    if status or name in ends:
                        self._fault(record, name, "is missing, and has no default")
                for end in ends:
                    bus = self._number(record, end)
                    if bus in self.base_kv or end in record.missing or (end == "K" and not bus):
                        continue
                    if status and not (_is_star(record) and _IDLE_WINDING.get(status) == end):
                        self._unknown_bus(record, section, bus)
                    gone[bus] = True
        return list(gone)

    def _unknown_bus(self, record: Record, section: str, bus: float) -> None:
        for number, title in self.raw.titles:
            first, *others = split_fields(title) or [""]
            if first == f"{bus:.0f}" and others:
                self.log.refuse(
                    f"{self.raw.name}, line {number}",
                    f"looks like bus {first}, but is one of the two title lines that follow the "
                    "header; add the missing title lines, which may be blank",
                )
        noun = {DC: "DC line", VSC: "VSC DC line"}.get(section, section.lower())
        self.log.fault(self.raw.place(record), f"this {noun} references unknown bus {bus:.0f}")

    def _complete_ratios(self, record: Record) -> None:
        """A winding's ratio is 1 by default, which in kV is the base voltage of its bus."""
        in_kv = self._number(record, "CW") == _WINDINGS_IN_KV
        for winding, end in zip("123", "IJK" if _is_star(record) else "IJ", strict=False):
            if not record[f"WINDV{winding}"]:
                bus_kv = self.base_kv[self._number(record, end)]
                record[f"WINDV{winding}"] = str(bus_kv if in_kv else 1)

    def _add_records(self, network: Network) -> None:
        """Give each item its line and its id.

        powerio keeps the order of the file, with two-winding transformers after the branches.
        """
        sections, transformers = self.sections, self.sections["TRANSFORMER"]
        branches = [*sections["BRANCH"], *filterfalse(_is_star, transformers)]
        for kind, records, id_field in (
            ("buses", sections["BUS"], None),
            ("loads", sections["LOAD"], "ID"),
            ("shunts", sections["FIXED SHUNT"], "ID"),
            ("generators", sections["GENERATOR"], "ID"),
            ("branches", branches, "CKT"),
            ("transformers_3w", filter(_is_star, transformers), "CKT"),
            ("switches", sections[SWITCHES], "CKT"),
            ("hvdc", sections[DC], None),
        ):
            for item, record in zip(network[kind], records, strict=True):
                item["place"] = self.raw.place(record)
                if id_field:
                    item["own_id"] = record.label(id_field) or "1"
        for link, record in zip(network["hvdc"], sections[DC], strict=True):
            link["extras"]["psse_dc_name"] = record.label("NAME")
            self._add_converter_losses(link, record)

    def _add_converter_losses(self, link: Item, record: Record) -> None:
        """The direct current passes two phases of each bridge's commutating resistance."""
        setting, dc_kv = abs(self._number(record, "SETVL")), self._number(record, "VSCHD")
        holds_current = self._number(record, "MDC") == _HOLDS_CURRENT
        current_ka = setting / (1000 if holds_current else dc_kv or math.inf)
        rectifier_mw, inverter_mw = (
            2 * self._number(record, f"NB{end}") * self._number(record, f"RC{end}") * current_ka**2
            for end in "RI"
        )
        link["pmax"] += rectifier_mw
        link["pf"] += rectifier_mw
        link["pt"] -= inverter_mw

    def _vsc_line(self, record: Record) -> Item:
        """A two-way link within its converters' ratings. powerio does not read these lines."""
        names = ("IBUS", "TYPE", "DCSET", "ALOSS", "BLOSS", "MINLOSS", "SMAX", "IMAX")
        ends = [{name: self._number(record, name + end) for name in names} for end in "12"]
        limit_mw, dc_kv, set_mw = math.inf, math.inf, 0.0
        for end in ends:
            current_mva = math.sqrt(3) * self.base_kv[end["IBUS"]] * end["IMAX"] / 1000
            limit_mw = min(limit_mw, end["SMAX"] or math.inf, current_mva or math.inf)
            if end["TYPE"] != _HOLDS_VOLTAGE:
                set_mw = abs(end["DCSET"])
            elif end["DCSET"] > 0:
                dc_kv = end["DCSET"]

        def loss_mw(flow_mw: float) -> float:
            current_ka = flow_mw / dc_kv
            return self._number(record, "RDC") * current_ka**2 + sum(
                max(end["MINLOSS"] / 1000, end["ALOSS"] / 1000 + end["BLOSS"] * current_ka)
                for end in ends
            )

        # A link's loss is linear. It is made exact without flow, and at the limit or set point.
        full_mw = limit_mw if math.isfinite(limit_mw) else set_mw or 1
        return {
            "place": self.raw.place(record),
            "from": int(ends[0]["IBUS"]),
            "to": int(ends[1]["IBUS"]),
            "in_service": self._number(record, "MDC") and all(e["TYPE"] != _OFF for e in ends),
            "pmin": -limit_mw,
            "pmax": limit_mw,
            "loss0": loss_mw(0),
            "loss1": (loss_mw(full_mw) - loss_mw(0)) / full_mw,
            "extras": {"psse_dc_name": record.label("NAME")},
        }


def _is_star(record: Record) -> bool:
    """Whether this is a transformer of three windings."""
    return "X2-3" in record.layout.positions


def _located(message: str, raw: RawFile) -> tuple[str, str]:
    """The place of powerio's error, found by bisection, and the error with its field's name."""

    def fails(last_line: int) -> bool:
        try:
            parse(raw.text(last_line), "psse")
        except ValueError as error:
            return str(error) == message
        return False

    if fails(0):
        return f"{raw.name}, line 1", message
    records = [record for record in raw.interpreted() if record.lines[0]]
    record = records[bisect_left(records, True, key=lambda record: fails(record.lines[0]))]
    # powerio counts fields from 0.
    if found := re.search(r'field (\d+) "(.+)"', message):
        at = int(found[1])
        for line, row, names in zip(record.lines, record.rows, record.layout.names, strict=True):
            if "".join(row[at : at + 1]).strip("'\" ") == found[2]:
                name = f" ({names[at]})" if at < len(names) else ""
                cause = message.replace(f"field {at}", f"field {at + 1}{name}", 1)
                return f"{raw.name}, line {line}", cause
    return raw.place(record), message
