"""A network that the package powerio has parsed, as a request."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from flexclear.formats._branches import set_limits, set_linear_law, set_reactance
from flexclear.formats._imported import Log
from flexclear.formats._matpower_costs import cost_curve
from flexclear.v1.request_pb2 import ClearRequest

# powerio's own JSON form, which alone has the ids, winding states and correction tables.
Network = dict[str, Any]
Item = dict[str, Any]

_KINDS = ("buses", "loads", "shunts", "generators", "branches", "switches", "transformers_3w")
# Warnings about fields that play no part in a DC network.
_HARMLESS = re.compile(r"FIELD_DROPPED|RETAINED_SOURCE_ONLY")
# powerio writes these numbers as text.
_NOT_FINITE = re.compile(r'"(-?Infinity|NaN)"')
# Stands in where a winding shifts the phase but its leg of the star has no reactance.
_SHIFTER_REACTANCE_PU = 1e-6


def parse(text: str, powerio_format: str) -> tuple[Network, list[str]]:
    """The network and powerio's warnings. A ValueError says what is wrong with the text."""
    import powerio

    try:
        module = powerio.parse(text.encode(), format=powerio_format, name="case")
        if not isinstance(module.value, powerio.BalancedNetwork):
            raise ValueError("it holds time series or scenarios, and one snapshot is read")
        document = powerio.serialize(module).text or ""
    except powerio.PowerIOError as error:
        raise ValueError(re.sub(r"^[A-Z_.]+: (.* read error: )?", "", str(error))) from error
    network: Network = json.loads(_NOT_FINITE.sub(r"\1", document))["value"]["data"]
    for kind in (*_KINDS, "hvdc", "storage"):
        # An item that powerio's older readers would misread comes wrapped with its type.
        network[kind] = [item.get("value", item) for item in network.get(kind, [])]
    warnings = [
        finding.message
        for finding in module.diagnostics
        if finding.severity == "warning" and not _HARMLESS.search(finding.code)
    ]
    return network, warnings


def from_other_format(
    text: str, powerio_format: str, title: str, name: str, log: Log
) -> ClearRequest:
    try:
        network, warnings = parse(text, powerio_format)
    except ValueError as error:
        log.refuse(name, f"cannot be read as {title}: {error}")
    log.note(
        f"Of {title}, the network, loads, generator limits and energy costs are read. Any ramp "
        "rates, commitment data, reserves, interfaces and contingencies are left out."
    )
    log.note_each(f"{name}: powerio warns", warnings)
    return from_network(network, name, log)


def from_network(network: Network, name: str, log: Log) -> ClearRequest:
    """Buses keep their numbers. Other ids are a letter, the buses and the circuit or machine id."""
    return _Converter(network, name, log).convert()


class _Converter:
    def __init__(self, network: Network, name: str, log: Log) -> None:
        self.network, self.name, self.log = network, name, log
        self.request = ClearRequest()
        self.case = self.request.case
        self.areas: dict[int, str] = {}
        self.taken: set[str] = set()
        self.is_psse = network["source_format"].startswith("psse")

    def convert(self) -> ClearRequest:
        network, log = self.network, self.log
        self.case.name, self.case.base_mva = Path(self.name).name.split(".")[0], network["base_mva"]
        self._add_buses()
        self._add_loads()
        self._add_generators()
        self._add_branches()
        for transformer in network["transformers_3w"]:
            self._add_star(transformer)
        for link in network["hvdc"]:
            self._add_link(link)
        log.note(
            "Read as a lossless DC network: resistance, charging, reactive power, voltages, area "
            "interchange and the stored operating point are left out. Taps stay where they are."
        )
        log.note_each("Left out storage at buses", [store["bus"] for store in network["storage"]])
        details = network.get("detailed_connectivity") or {}
        if details.get("voltage_source_converters") or details.get("dc_lines"):
            log.note("Left out DC grids and their converters, which carry no power here.")
        log.note_mentions()
        return self.request

    def _id(self, stem: str, own_id: str | None) -> str:
        """An item without an id of its own, or with one that is taken, gets the next number."""
        if own_id:
            stem += f"_{own_id.strip()}"
        item_id, number = stem if own_id else f"{stem}_1", 1
        if own_id and item_id in self.taken:
            self.log.mention("Several records have the same id, and all count, for", item_id)
        while item_id in self.taken:
            number += 1
            item_id = f"{stem}_{number}"
        self.taken.add(item_id)
        return item_id

    def _is_live(self, item_id: str, noun: str, in_service: bool, *buses: int) -> bool:
        live = in_service and all(bus in self.areas for bus in buses)
        if not live:
            self.log.mention(f"Left out {noun} that are out of service", item_id)
        elif len(set(buses)) < len(buses):
            self.log.mention(f"Left out {noun} from a bus to itself", item_id)
            return False
        return live

    def _add(self, kind: str, item: Item, **fields: Any) -> Any:
        items = getattr(self.case, kind)
        self.log.places[f"case.{kind}[{len(items)}]"] = item.get("place", self.name)
        return items.add(**fields)

    def _add_buses(self) -> None:
        for bus in self.network["buses"]:
            if bus["kind"] == "ISOLATED":
                self.log.mention("Left out isolated buses (type 4), with all at them", bus["id"])
                continue
            area = self.areas[bus["id"]] = str(bus["area"] or "")
            where = bus.get("location") or {}
            self._add(
                "buses", bus, id=str(bus["id"]), area=area, x=where.get("x"), y=where.get("y")
            )

    def _add_loads(self) -> None:
        for load in self.network["loads"]:
            bus, load_id = load["bus"], self._id(f"D{load['bus']}", _own_id(load))
            if self._is_live(load_id, "loads", load["in_service"], bus):
                self._add("loads", load, id=load_id, bus=str(bus), demand_mw=[load["p"]])
                if load["voltage_model"]:
                    text = "Taken at nominal voltage, net of their own generation, are loads"
                    self.log.mention(text, load_id)
        for shunt in self.network["shunts"]:
            if shunt["in_service"] and shunt["bus"] in self.areas:
                self._add_shunt(shunt, _own_id(shunt), shunt["bus"], shunt["g"])

    def _add_shunt(self, item: Item, own_id: str | None, bus: int, demand_mw: float) -> None:
        if demand_mw:
            load_id = self._id(f"SH{bus}", own_id)
            self._add("loads", item, id=load_id, bus=str(bus), demand_mw=[demand_mw])
            self.log.mention("Shunt conductance counts as load at buses", bus)

    def _add_branch_shunt(self, item: Item, line_id: str, bus: int, conductance_pu: float) -> None:
        """A line's shunt, or a transformer's core loss. Other tools' DC models leave them out."""
        if self.is_psse:
            self._add_shunt(item, line_id, bus, conductance_pu * self.case.base_mva)
        elif conductance_pu:
            self.log.mention("Left out shunt conductance at the ends of lines", line_id)

    def _add_generators(self) -> None:
        details = self.network.get("detailed_connectivity") or {}
        machine_ids = {
            entry["component"]["local_id"]: entry["properties"].get("psse_eqid")
            for entry in details.get("component_metadata", ())
            if entry["component"]["component_type"] == "generator"
        }
        load_buses = {bus["id"] for bus in self.network["buses"] if bus["kind"] == "PQ"}
        for unit in self.network["generators"]:
            unit_id = self._id(f"G{unit['bus']}", _own_id(unit) or machine_ids.get(unit["uid"]))
            if not self._is_live(unit_id, "generators", unit["in_service"], unit["bus"]):
                self.log.idle_units.add(unit_id)
                continue
            if self.is_psse and unit["bus"] in load_buses:
                text = "As in PSS/E, generators at a bus of type 1 are off; give it type 2 to run"
                self.log.mention(text, unit_id)
                self.log.idle_units.add(unit_id)
                continue
            limits = {"min_mw": unit["pmin"], "max_mw": unit["pmax"]}
            self._add("generators", unit, id=unit_id, bus=str(unit["bus"]), **limits)
            if cost := unit["cost"]:
                row = [cost["model"], 0, 0, float(cost["ncost"]), *cost["coeffs"]]
                curve = cost_curve(row, unit_id, self.name, self.log)
                self.request.bids.energy_offers.add(resource_id=unit_id, cost=curve)

    def _add_branches(self) -> None:
        for branch in (*self.network["branches"], *map(_as_branch, self.network["switches"])):
            ends = branch["from"], branch["to"]
            line_id = self._id(f"{branch.get('letter', 'L')}{ends[0]}_{ends[1]}", _own_id(branch))
            if self._is_live(line_id, "lines and switches", branch["in_service"], *ends):
                table = branch["extras"].get("impedance_correction")
                impedance = complex(branch["r"], branch["x"]) * self._factor(table, branch, line_id)
                self._add_line(line_id, ends, branch, impedance)
                shunts = branch.get("charging") or {}
                for bus, side in zip(ends, ("g_fr", "g_to"), strict=True):
                    self._add_branch_shunt(branch, line_id, bus, shunts.get(side, 0))

    def _factor(self, table: Item | None, winding: Item, line_id: str) -> complex:
        """The factor on an impedance at the winding's present ratio or phase shift."""
        if not table:
            return 1
        self.log.mention("Impedance correction tables scale the reactance of lines", line_id)
        points = table["points"]
        setting = winding["shift"] if table["variable"] == "angle" else winding["tap"] or 1
        factors = [complex(point["factor_re"], point["factor_im"]) for point in points]
        return complex(np.interp(setting, [point["value"] for point in points], factors))

    def _add_line(
        self, line_id: str, ends: tuple[object, object], branch: Item, impedance: complex
    ) -> None:
        line = self._add("lines", branch, id=line_id, from_bus=str(ends[0]), to_bus=str(ends[1]))
        line.tap_ratio, line.phase_shift_degrees = branch["tap"], branch["shift"]
        if line.phase_shift_degrees and abs(impedance.imag) < _SHIFTER_REACTANCE_PU:
            impedance = complex(0, _SHIFTER_REACTANCE_PU)
            text = f"Phase shifters without reactance get {_SHIFTER_REACTANCE_PU:g} p.u."
            self.log.mention(text, line_id)
        set_reactance(line, impedance.real, impedance.imag, self.log)
        ratings_mva = [branch[f"rate_{letter}"] for letter in "abc"]
        angles = branch.get("angmin", 0), branch.get("angmax", 0)
        set_limits(line, ratings_mva, angles, self.case.base_mva, self.log)

    def _add_star(self, transformer: Item) -> None:
        """A three-winding transformer is a bus of its own, with a line from each winding."""
        windings, extras = transformer["windings"], transformer["extras"]
        buses = "_".join(str(winding["bus"]) for winding in windings)
        star = self._id(f"T{buses}", _own_id(transformer))
        states = extras.get("winding_in_service", [True] * 3)
        is_new = True
        for index, impedance in enumerate(self._star_impedances(transformer, star)):
            winding, line_id = windings[index], f"{star}_{index + 1}"
            in_service = transformer["in_service"] and states[index]
            if not self._is_live(line_id, "windings", in_service, winding["bus"]):
                continue
            if is_new:
                self._add("buses", transformer, id=star, area=self.areas[winding["bus"]])
                is_new = False
            ends = winding["bus"], star
            self._add_line(line_id, ends, transformer | winding, complex(0, impedance.imag))
            if index == 0:
                self._add_branch_shunt(transformer, star, winding["bus"], transformer["mag_g"])

    def _star_impedances(self, transformer: Item, star: str) -> list[complex]:
        """From those between windings 1 and 2, 2 and 3, and 3 and 1.

        Correction tables scale the legs of the star, or under a ZCOD of 1 these three.
        """
        extras, windings = transformer["extras"], transformer["windings"]
        tables = extras.get("impedance_correction", [None] * 3)
        is_by_pair = extras.get("psse_zcod") == 1
        adjustable = [w for w in windings if w.get("control", {}).get("mode", "fixed") != "fixed"]
        if is_by_pair and len(adjustable) == 1:
            # PSS/E then allows one tap changer, on whose position all three impedances depend.
            windings = adjustable * 3
        factors = [self._factor(tables[n], windings[n], f"{star}_{n + 1}") for n in range(3)]
        before, after = (factors, 1) if is_by_pair else (1, factors)
        between = np.array([complex(pair["r"], pair["x"]) for pair in transformer["z"]]) * before
        return list((between.sum() / 2 - np.roll(between, -1)) * after)

    def _add_link(self, item: Item) -> None:
        ends = item["from"], item["to"]
        name = item["extras"].get("psse_dc_name", "").strip()
        link_id = (
            name if name and name not in self.taken else self._id(f"DC{ends[0]}_{ends[1]}", None)
        )
        self.taken.add(link_id)
        if not self._is_live(link_id, "DC lines", item["in_service"], *ends):
            return
        link = self._add("dc_links", item, id=link_id, from_bus=str(ends[0]), to_bus=str(ends[1]))
        min_mw, max_mw, link.no_load_loss_mw = (
            item["pmin"],
            item["pmax"],
            item["loss0"],
        )
        if self.is_psse:
            link.min_mw[:], link.max_mw[:], link.loss_share = [min_mw], [max_mw], item["loss1"]
            if "pf" in item:
                link.loss_share = 1 - item["pt"] / item["pf"] if item["pf"] else 0
                text = "Scheduled from 0 to their set point, with its share of losses, are DC lines"
            else:
                text = "Scheduled either way within their converters' ratings are VSC DC lines"
            self.log.mention(text, link_id)
        elif item["loss1"] < 1:
            set_linear_law(link, min_mw, max_mw, 1 - item["loss1"])
        else:
            self.log.fault(self.name, f"the DC line {link_id} loses all of its power")
        if item.get("cost"):
            self.log.mention("Left out the costs of DC lines", link_id)


def _own_id(item: Item) -> str | None:
    """powerio drops an id that is only the item's number at its buses."""
    own_id: str | None = item.get("own_id") or item.get("extras", {}).get("id")
    return own_id


def _as_branch(switch: Item) -> Item:
    extras = switch["extras"]
    return switch | {
        "letter": "S",
        "in_service": switch["closed"],
        "extras": {"id": extras.get("psse_ckt")},
        "r": 0,
        "x": extras.get("psse_xpu", 0),
        "tap": 0,
        "shift": 0,
        "rate_a": switch["thermal_rating"] or 0,
        "rate_b": extras.get("psse_rate2", 0),
        "rate_c": extras.get("psse_rate3", 0),
    }
