"""A PSS/E .raw file, cut into its sections and records.

powerio interprets the records. It finds a section by the comment that ends the one before, which
PSS/E does not require, it takes a cut-off file for a whole one, and it names no line. So the file
is framed here, and powerio is given only whole sections under their standard names.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from flexclear.formats._imported import Log, quoted

REVISIONS = range(32, 36)
SWITCHES, VSC = "SYSTEM SWITCHING DEVICE", "VSC DC LINE"
# In the order of the file, each with the words by which a comment may announce it.
_SECTIONS = {
    "SYSTEM-WIDE": "SYSTEM.WIDE",
    "BUS": "BUS",
    "LOAD": "LOAD",
    "FIXED SHUNT": "FIXED",
    "GENERATOR": "GEN",
    "BRANCH": "BRANCH|NON.?TRANSFORMER",
    SWITCHES: "(SYSTEM )?SWITCHING",
    "TRANSFORMER": "TRANSFORMER DATA",
    "AREA": "AREA",
    "TWO-TERMINAL DC": "TWO.TERM",
    VSC: "VSC|VOLTAGE SOURCE",
    "IMPEDANCE CORRECTION": "(TRANSFORMER )?IMPEDANCE",
    "MULTI-TERMINAL DC": "MULTI.TERM",
    "MULTI-SECTION LINE": "MULTI.SEC",
    "ZONE": "ZONE",
    "INTER-AREA TRANSFER": "INTER.?AREA",
    "OWNER": "OWNER",
    "FACTS DEVICE": "FACTS",
    "SWITCHED SHUNT": "SWITCHED",
    "GNE": "GNE",
    "INDUCTION MACHINE": "INDUCTION",
    "SUBSTATION": "SUBSTATION",
}
_NAMES = list(_SECTIONS)
_SINCE_34 = ("SYSTEM-WIDE", SWITCHES)
_INTERPRETED = [name for name in _NAMES[1 : _NAMES.index("MULTI-TERMINAL DC")] if name != VSC]

_END = re.compile(r"\s*0[\s,]*(/.*|end of.*)?", re.IGNORECASE)
_QUIT = re.compile(r"\s*[Qq]\s*(/.*)?")
_VALUE = r"""'[^']*'|"[^"]*"|[^\s,/]*"""
_FIELD = re.compile(rf"\s*({_VALUE})\s*(,|/.*)?")
_METERED = re.compile(r"^(\s*\d+[\s,]+)-")


class Record(NamedTuple):
    line: int
    lines: list[str]


@dataclass
class RawFile:
    name: str
    revision: int
    base_mva: str
    sections: dict[str, list[Record]] = field(default_factory=lambda: {n: [] for n in _NAMES})

    def place(self, record: Record) -> str:
        return f"{self.name}, line {record.line}"

    def interpreted(self) -> list[Record]:
        """The records that powerio is given, in order."""
        return [record for name in _INTERPRETED for record in self.sections[name]]

    def text(self, last_line: float = float("inf")) -> str:
        """The file for powerio, with the records that begin by `last_line`."""
        names = [name for name in _INTERPRETED if self.revision >= 34 or name not in _SINCE_34]
        lines = [f"0, {self.base_mva}, {self.revision}, 0, 0, 60", "", ""]
        if self.revision >= 34:
            lines.append("0 / END OF SYSTEM-WIDE DATA, BEGIN BUS DATA")
        for name, following in zip(names, [*names[1:], "MULTI-TERMINAL DC"], strict=True):
            for record in self.sections[name]:
                lines += record.lines if record.line <= last_line else []
            lines.append(f"0 / END OF {name} DATA, BEGIN {following} DATA")
        return "\n".join([*lines, "Q\n"])


def fields(line: str) -> Iterator[str]:
    """Commas or blanks part fields, a slash ends them, and an omitted one is empty."""
    return (match[1] for match in _FIELD.finditer(line) if match[1] or match[2] == ",")


def field_at(line: str, index: int) -> str:
    match = _field_pattern(index).match(line)
    return match[1] if match else ""


@cache
def _field_pattern(index: int) -> re.Pattern[str]:
    """Skipping fields inside one match is several times faster than listing them."""
    return re.compile(rf"(?:\s*+(?>{_VALUE})\s*+,?+){{{index}}}\s*+({_VALUE})")


def is_raw(text: str) -> bool:
    return bool(re.search(r"(?im)^\s*0\s*/\s*end of bus data", text))


def read_sections(text: str, name: str, log: Log) -> RawFile:
    numbered = enumerate(text.rstrip().split("\n"), 1)
    lines = [(number, line) for number, line in numbered if not line.lstrip().startswith("@!")]
    if len(lines) < 4:
        log.refuse(f"{name}, line {len(lines)}", "is cut off before its bus data")
    raw = _from_header(*lines[0], text, name, log)
    # Two lines of titles follow the header, and may be blank.
    body = [(number, line) for number, line in lines[3:] if line.strip()[:1] not in ("", "/")]
    has_settings = raw.revision >= 34 and body and not re.match(r"\s*[1-9]", body[0][1])
    section: str | None = "SYSTEM-WIDE" if has_settings else "BUS"
    rest = iter(body)
    for number, line in rest:
        if section is None or _QUIT.fullmatch(line):
            return raw
        if _END.fullmatch(line):
            section = _following(section, line, raw.revision)
        else:
            raw.sections[section].append(_record(raw, section, Record(number, [line]), rest, log))
    # Writers may omit the last sections, and the Q that ends a file.
    if section and (
        raw.sections[section] or _NAMES.index(section) <= _NAMES.index("SWITCHED SHUNT")
    ):
        cause = f"is cut off in its {section} data; a whole file ends with a line that holds Q"
        log.refuse(f"{name}, line {lines[-1][0]}", cause)
    return raw


def _from_header(number: int, line: str, text: str, name: str, log: Log) -> RawFile:
    place = f"{name}, line {number}"
    change, base_mva, revision, *_ = (*fields(line), "", "", "")
    if not re.fullmatch(r"[01]?;[\d.eE+]*;[\d.]*", f"{change};{base_mva};{revision}"):
        log.refuse(place, f"is no header of a PSS/E .raw file: {quoted(line)}")
    if change == "1":
        log.refuse(place, "holds changes to another PSS/E case (IC is 1); save the whole case")
    # Older revisions state no number, and have no section of fixed shunts.
    if not revision and re.search(r"(?i)FIXED (BUS )?SHUNT", text):
        revision = "33"
        log.note(f"{name} states no revision, and is read as revision 33.")
    major = revision.partition(".")[0]
    if major not in map(str, REVISIONS):
        log.refuse(
            place,
            f"is of PSS/E revision {major or '30 or older'}, and only 32 to 35 are read; save it "
            "as one of those, or convert it with MATPOWER's psse2mpc",
        )
    return RawFile(name, int(major), base_mva or "100")


def _following(section: str, end_line: str, revision: int) -> str | None:
    """The section that the comment announces, as some writers skip sections; or else the next."""
    later = _NAMES[_NAMES.index(section) + 1 :]
    later = [name for name in later if revision >= 34 or name not in _SINCE_34]
    announced = " ".join(end_line.upper().partition("BEGIN")[2].split()).removeprefix("OF ")
    named = [name for name in later if re.match(_SECTIONS[name], announced)]
    return next(iter(named or later), None)


def _record(
    raw: RawFile, section: str, record: Record, rest: Iterator[tuple[int, str]], log: Log
) -> Record:
    """The whole record that begins so."""
    first, more = record.lines[0], 0
    if section in ("BRANCH", SWITCHES):
        # A minus marks the metered end, and powerio would refuse it.
        record.lines[0] = _METERED.sub(r"\1", first)
    elif section == "TRANSFORMER":
        more = 4 if has_three_windings(record) else 3
    elif section in ("TWO-TERMINAL DC", VSC):
        more = 2
    for _ in range(more):
        _, line = next(rest, (0, "Q"))
        if _QUIT.fullmatch(line) or (_END.fullmatch(line) and "END" in line.upper()):
            cause = f"this {section} record is cut off: it needs {more + 1} lines"
            log.refuse(raw.place(record), cause)
        record.lines.append(line)
    return record


def has_three_windings(transformer: Record) -> bool:
    return bool(field_at(transformer.lines[0], 2).strip("0."))
