"""The fields of a PSS/E record: how a line is split, their names, and their defaults.

A record may omit any field that has a default, and may end early. powerio guesses a short record's
layout from its length, and shifts the fields after a leading comma, so it is given whole records.
"""

import re
from dataclasses import dataclass
from functools import cache

SWITCHES, DC, VSC = "SYSTEM SWITCHING DEVICE", "TWO-TERMINAL DC", "VSC DC LINE"
CORRECTION = "IMPEDANCE CORRECTION"

# Most lines have commas between all fields, and none inside a name. Those split much faster.
_REGULAR = re.compile(r"""(?: *+(?:'[^',]*+'|[^\s,/'"]*+) *+(?:,|\Z))*+""")
# A name may hold apostrophes, so a quote closes it only where a field can end. The second pattern
# is for an apostrophe before a blank, which only commas between the fields can tell from an end.
_FIELDS = [
    re.compile(rf"""\s*((['"]).*?\2(?={end})|[^\s,/]*)\s*(,|/.*)?""")
    for end in (r"[\s,/]|$", r"\s*(?:[,/]|$)")
]
_CURLY_QUOTES = str.maketrans("‘’“”", "''\"\"")


def split_fields(line: str) -> list[str] | None:
    """Commas or blanks part fields, a slash ends them, and an omitted one is empty.

    A text keeps its quotes. The result is None if one of them is never closed.
    """
    if _REGULAR.fullmatch(line):
        return list(map(str.strip, line.split(",")))
    for text in (line.translate(_CURLY_QUOTES), line):
        for pattern in _FIELDS:
            found = [match for match in pattern.finditer(text) if match[1] or match[3] == ","]
            bare = (match[1] for match in found if not match[2])
            if all(field == field.strip("'\"") for field in bare):
                return [match[1] for match in found]
    return None


@dataclass(frozen=True)
class Layout:
    """For each line of a record, the names of its first fields and their defaults."""

    names: list[list[str]]
    defaults: list[list[str]]
    positions: dict[str, tuple[int, int]]
    # The fields that PSS/E gives no default.
    required: list[str]


@cache
def layout_of(section: str, revision: int, windings: int = 2) -> Layout:
    lines = [line.split() for line in _layout_lines(section, revision, windings)]
    names = [[re.split("[=!]", field)[0] for field in line] for line in lines]
    return Layout(
        names,
        [[field.replace("!", "=0").partition("=")[2] for field in line] for line in lines],
        {name: (row, at) for row, line in enumerate(names) for at, name in enumerate(line)},
        [field[:-1] for line in lines for field in line if field.endswith("!")],
    )


def _layout_lines(section: str, revision: int, windings: int) -> list[str]:
    """`NAME=default`, or `NAME!` if it is required. The default of a bare name depends on others.

    Fields after the last that bears on active power are not listed, and pass as they stand.
    """

    def since(first_revision: int, fields: str) -> str:
        return fields if revision >= first_revision else ""

    def ratings(end: str = "") -> str:
        count = 12 if revision >= 34 else 3
        return " ".join(f"RATE{end}{number}=0" for number in range(1, count + 1))

    name = "NAME=''"
    if section == "TRANSFORMER":
        pairs = ("1-2", "2-3", "3-1") if windings == 3 else ("1-2",)
        sides = [
            f"WINDV{n} NOMV{n}=0 ANG{n}=0 {ratings(f'{n}-')} COD{n}=0 CONT{n}=0 "
            f"{since(35, f'NODE{n}=0')} RMA{n} RMI{n} VMA{n} VMI{n} NTP{n}=33 TAB{n}=0"
            for n in "123"
        ]
        return [
            f"I! J! K=0 CKT='1' CW=1 CZ=1 CM=1 MAG1=0 MAG2=0 NMETR=2 {name} STAT=1 "
            "O1 F1 O2 F2 O3 F3 O4 F4 VECGRP ZCOD=0",
            " ".join(f"R{pair}=0 X{pair}! SBASE{pair}" for pair in pairs),
            *(sides if windings == 3 else [sides[0], "WINDV2 NOMV2=0"]),
        ]
    return {
        "BUS": [f"I! {name} BASKV=0 IDE=1 AREA=1"],
        "LOAD": ["I! ID='1' STAT=1 AREA ZONE PL=0 QL=0 IP=0 IQ=0 YP=0 YQ=0"],
        "FIXED SHUNT": ["I! ID='1' STAT=1 GL=0 BL=0"],
        "GENERATOR": [
            f"I! ID='1' PG=0 QG=0 QT=9999 QB=-9999 VS=1 IREG=0 {since(35, 'NREG=0')} MBASE "
            "ZR=0 ZX=1 RT=0 XT=0 GTAP=1 STAT=1 RMPCT=100 PT=9999 PB=-9999"
        ],
        "BRANCH": [
            f"I! J! CKT='1' R=0 X! B=0 {since(34, name)} {ratings()} GI=0 BI=0 GJ=0 BJ=0 STAT=1"
        ],
        SWITCHES: [f"I! J! CKT='1' X=0 {ratings()} STAT=1"],
        DC: [
            f"{name} MDC=0 RDC! SETVL! VSCHD!",
            *(f"IP{end}! NB{end}=1 ANMX{end} ANMN{end} RC{end}=0" for end in "RI"),
        ],
        VSC: [
            f"{name} MDC=1 RDC=0",
            *(
                f"IBUS{n}! TYPE{n}! MODE{n}=1 DCSET{n}=0 ACSET{n}=1 ALOSS{n}=0 BLOSS{n}=0 "
                f"MINLOSS{n}=0 SMAX{n}=0 IMAX{n}=0"
                for n in "12"
            ),
        ],
    }.get(section, [""])


class Record:
    """One item of a section, with a default in each field that the file omits."""

    __slots__ = ("layout", "lines", "missing", "rows")

    def __init__(self, layout: Layout, lines: list[int], rows: list[list[str]]) -> None:
        self.layout, self.lines, self.rows = layout, lines, rows
        for row, defaults in zip(rows, layout.defaults, strict=True):
            row += [""] * (len(defaults) - len(row))
        self.missing = [name for name in layout.required if not self[name]]
        for row, defaults in zip(rows, layout.defaults, strict=True):
            if "" in row:
                row[: len(defaults)] = [a or b for a, b in zip(row, defaults, strict=False)]

    def __getitem__(self, name: str) -> str:
        row, at = self.layout.positions[name]
        return self.rows[row][at]

    def __setitem__(self, name: str, value: str) -> None:
        row, at = self.layout.positions[name]
        self.rows[row][at] = value

    def label(self, name: str) -> str:
        """A name or an id, without its quotes and padding."""
        text = self[name]
        return (text[1:-1] if text[0] in "'\"" else text).strip()

    def text(self) -> str:
        return "\n".join(map(_line, self.rows))


def _line(row: list[str]) -> str:
    """powerio would end a name at its first apostrophe. Names that count come from the record."""
    line = ",".join(row)
    if _REGULAR.fullmatch(line):
        return line
    return ",".join("'?'" if "'" in field or '"' in field else field for field in row)
