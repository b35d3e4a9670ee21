"""A PSS/E .raw file as a request."""

import math
import re
from bisect import bisect_left
from itertools import filterfalse
from typing import Any

from flexclear.formats._imported import Log, quoted
from flexclear.formats._powerio import Network, from_network, parse
from flexclear.formats._psse_sections import (
    SWITCHES,
    VSC,
    RawFile,
    Record,
    field_at,
    fields,
    has_three_windings,
    read_sections,
)
from flexclear.v1.request_pb2 import ClearRequest

# Sections that can hold active power or topology, which the request then lacks.
_LEFT_OUT = {
    "MULTI-TERMINAL DC": "multi-terminal DC lines, which carry no power here",
    "FACTS DEVICE": "FACTS devices",
    "GNE": "GNE devices",
    "INDUCTION MACHINE": "induction machines and their power",
    "SUBSTATION": "the nodes and breakers inside substations, whose buses stay as listed",
}
# What PSS/E takes for an omitted PT and PB. powerio would take 0.
_DEFAULT_LIMIT_MW = 9999
# The codes of a converter's TYPE.
_OFF, _HOLDS_VOLTAGE = 0, 1


def from_raw(text: str, name: str, log: Log) -> ClearRequest:
    raw = read_sections(text, name, log)
    if not raw.sections["BUS"]:
        log.refuse(name, "has no bus")
    try:
        network, warnings = parse(raw.text(), "psse")
    except ValueError as error:
        log.refuse(_place_of(str(error), raw), _reworded(str(error)))
    for warning in warnings:
        log.note(f"{name}: {warning.rstrip('.')}.")
    _add_records(network, raw)
    base_kv = {bus["id"]: bus["base_kv"] for bus in network["buses"]}
    network["hvdc"] += [_vsc_line(record, base_kv, raw, log) for record in raw.sections[VSC]]
    log.check()
    for section, what in _LEFT_OUT.items():
        if records := raw.sections[section]:
            log.note(f"{raw.place(records[0])}: left out {what}.")
    return from_network(network, name, log)


def _add_records(network: Network, raw: RawFile) -> None:
    """Give each item its line and id, and each generator the limits that its record omits.

    powerio keeps the order of the file, with two-winding transformers after the branches.
    """
    sections, transformers = raw.sections, raw.sections["TRANSFORMER"]
    lines = len(sections["BRANCH"])
    for items, records, id_field in (
        (network["buses"], sections["BUS"], None),
        (network["loads"], sections["LOAD"], 1),
        (network["generators"], sections["GENERATOR"], 1),
        (network["branches"][:lines], sections["BRANCH"], 2),
        (network["branches"][lines:], filterfalse(has_three_windings, transformers), 3),
        (network["transformers_3w"], filter(has_three_windings, transformers), 3),
        (network["switches"], sections[SWITCHES], 2),
        (network["hvdc"], sections["TWO-TERMINAL DC"], None),
    ):
        for item, record in zip(items, records, strict=True):
            item["place"] = raw.place(record)
            if id_field:
                item["own_id"] = field_at(record.lines[0], id_field).strip("'\" ") or "1"
    top = 17 if raw.revision >= 35 else 16
    for unit, record in zip(network["generators"], sections["GENERATOR"], strict=True):
        for name, index, sign in (("pmax", top, 1), ("pmin", top + 1, -1)):
            if not field_at(record.lines[0], index):
                unit[name] = sign * _DEFAULT_LIMIT_MW


def _place_of(message: str, raw: RawFile) -> str:
    """Found by bisection: the first record with which the file gives this error."""

    def fails(last_line: int) -> bool:
        try:
            parse(raw.text(last_line), "psse")
        except ValueError as error:
            return str(error) == message
        return False

    if fails(0):
        return f"{raw.name}, line 1"
    records = raw.interpreted()
    record = records[bisect_left(records, True, key=lambda record: fails(record.line))]
    culprit = re.search(r'"(.+)"', message)
    offsets = [n for n, line in enumerate(record.lines) if culprit and culprit[1] in fields(line)]
    return f"{raw.name}, line {record.line + min(offsets, default=0)}"


def _reworded(message: str) -> str:
    """powerio counts fields from 0, and numbers items in a way that the file does not show."""
    message = re.sub(r"field (\d+)", lambda match: f"field {int(match[1]) + 1}", message)
    return re.sub(r"^([\w -]+) \d+ references", r"this \1 references", message)


def _vsc_line(record: Record, base_kv: dict[int, float], raw: RawFile, log: Log) -> dict[str, Any]:
    """A two-way link within its converters' ratings. powerio does not read these lines."""
    place = raw.place(record)
    head, *converters = ([*fields(line), *[""] * 10] for line in record.lines)
    try:
        mode, ohms = float(head[1] or 1), float(head[2] or 0)
        ends = [[float(cell or 0) for cell in cells[:10]] for cells in converters]
    except ValueError as error:
        log.refuse(place, f"the VSC DC line {quoted(head[0])} has a bad number: {error}")
    limit_mw, constant_kw, kw_per_ampere, dc_kv = math.inf, 0.0, 0.0, math.inf
    for bus, kind, _, setting, _, a_loss, b_loss, _, most_mva, most_amperes in ends:
        if bus not in base_kv:
            log.refuse(place, f"this VSC DC line references unknown bus {bus:g}")
        current_mva = math.sqrt(3) * base_kv[int(bus)] * most_amperes / 1000
        limit_mw = min(limit_mw, most_mva or math.inf, current_mva or math.inf)
        constant_kw, kw_per_ampere = constant_kw + a_loss, kw_per_ampere + b_loss
        if kind == _HOLDS_VOLTAGE and setting > 0:
            dc_kv = setting
    # The cable's loss grows with the square of the flow, and is made exact at the limit.
    cable_share = ohms * limit_mw / dc_kv**2 if math.isfinite(limit_mw) else 0
    return {
        "place": place,
        "from": int(ends[0][0]),
        "to": int(ends[1][0]),
        "in_service": mode != 0 and all(end[1] != _OFF for end in ends),
        "pmin": -limit_mw,
        "pmax": limit_mw,
        "loss0": constant_kw / 1000,
        "loss1": kw_per_ampere / dc_kv + cable_share,
        "extras": {"psse_dc_name": head[0].strip("'\"")},
    }
