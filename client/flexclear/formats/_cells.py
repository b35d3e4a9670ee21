"""Numbers, ids, truth values and times, as people and spreadsheets write them.

A value that cannot be read raises a ValueError that gives the cause.
"""

import math
import re
import unicodedata
from collections.abc import Callable
from datetime import UTC, date, datetime, time

from flexclear.formats._imported import quoted

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
# 1.234 and 1,234 are each a fraction in one country and a thousand times more in another.
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<by>[ ',.])\d{3}((?P=by)\d{3})*((?!(?P=by))[.,]\d+)?")
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'"})
_INVISIBLE = "\ufeff\u200b"
_TRUTH = dict.fromkeys(("true", "yes", "y", "on", "1", "wahr", "vrai"), True) | dict.fromkeys(
    ("false", "no", "n", "off", "0", "falsch", "faux"), False
)


class Unreadable(str):
    """A workbook cell that has no value. The text says why."""


def key(name: object) -> str:
    """A header or a table's name, without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def trim(text: str) -> str:
    return text.strip().strip(_INVISIBLE).strip()


def heads_totals(cell: object) -> bool:
    return str(cell).casefold().removesuffix(":") in ("total", "totals", "grand total", "sum")


def to_number(cell: object, decimal_mark: Callable[[str], str | None]) -> float:
    """`decimal_mark` is asked, with the mark found, only if the cell itself leaves it open."""
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        text = repr(cell)
    elif isinstance(cell, str):
        text = _tidy(cell)
        if either := _EITHER.fullmatch(text):
            mark = decimal_mark(either[1])
            if mark is None:
                raise ValueError(
                    f"{quoted(cell)} may be {text.replace(',', '.')} or "
                    f"{text.replace(either[1], '')}; give --decimal point or --decimal comma"
                )
            text = text if mark == either[1] else text.replace(either[1], "")
        elif grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped["by"], "")
        text = text.replace(",", ".")
    else:
        raise ValueError(f"must be a number, not {cell}")
    if not _PLAIN.fullmatch(text) or not math.isfinite(float(text)):
        raise ValueError(f"must be a finite number, not {quoted(cell)}")
    return float(text)


def shown_mark(cell: str) -> str | None:
    """The decimal mark that this cell proves its writer to use."""
    text = _tidy(cell)
    if _EITHER.fullmatch(text):
        return None
    if grouped := _GROUPED.fullmatch(text):
        if grouped["by"] in ".,":
            return "." if grouped["by"] == "," else ","
        text = text.replace(grouped["by"], "")
    marks = [mark for mark in ".," if mark in text]
    return marks[0] if marks and _PLAIN.fullmatch(text.replace(",", ".")) else None


def _tidy(cell: str) -> str:
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_SIGNS)
    return text.removeprefix("'")


def to_id(cell: object) -> str:
    """1, 1.0 and "1.0" are one id. After an apostrophe, text counts as it stands."""
    if isinstance(cell, date | time):
        raise ValueError("the spreadsheet has turned this into a date; format the cell as text")
    text = str(cell)
    if text.startswith("'"):
        return re.sub(r"\\u\{([0-9a-f]{1,5}|10[0-9a-f]{4})\}", _unescaped, text[1:])
    if not text.isascii():
        # Accents and digits have several encodings that look alike.
        text = unicodedata.normalize("NFKC" if text.isdecimal() else "NFC", text)
    whole = re.fullmatch(r"(\d+)[.,]0+", text)
    return whole[1] if whole else text


def _unescaped(escape: re.Match[str]) -> str:
    code = int(escape[1], 16)
    return escape[0] if 0xD800 <= code <= 0xDFFF else chr(code)


def to_truth(cell: object) -> bool:
    truth = _TRUTH.get(to_id(cell).casefold())
    if truth is None:
        raise ValueError(f"must be true or false, not {quoted(cell)}")
    return truth


def to_time(cell: object) -> datetime:
    """A time in any usual spelling that has one meaning. It has a zone only if one is written."""
    if isinstance(cell, datetime):
        return cell
    from dateutil import parser

    text = " ".join(unicodedata.normalize("NFKC", str(cell)).removeprefix("'").split())
    advice = "write it as 2020-07-15 14:00"
    if re.match(r"\d{4}\D|\d{8}(\D|$)", text):
        orders = [(False, True)]
    elif re.match(r"\d\d?\.\d\d?\.\d{4}", text):
        orders = [(True, False)]
    else:
        orders = [
            (day_first, year_first) for day_first in (False, True) for year_first in (False, True)
        ]
    try:
        # Two defaults, so that a missing year, month or day shows as a disagreement.
        readings = {
            parser.parse(text, dayfirst=day, yearfirst=year, default=default, tzinfos=_zone)
            for day, year in orders
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 2))
        }
        for reading in readings:
            in_utc(reading)
    except (ValueError, OverflowError):
        raise ValueError(f"{quoted(cell)} is not a time; {advice}") from None
    # "GMT+2" means two hours east to people, and two hours west to POSIX and dateutil.
    if len(readings) > 1 or re.search(r"(GMT|UTC) ?[-+]0?[1-9]", text):
        raise ValueError(f"{quoted(cell)} can be read in more than one way; {advice}")
    return readings.pop()


def _zone(name: str | None, offset_seconds: int | None) -> int | None:
    if name and offset_seconds is None:
        raise ValueError("a zone's abbreviation does not fix its offset")
    return offset_seconds


def in_utc(moment: datetime) -> datetime:
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
