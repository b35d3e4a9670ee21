"""What a reader hands back, and the log that it keeps on the way."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import NoReturn

from flexclear.faults import Fault, InvalidInputError
from flexclear.formats._options import ImportOptions
from flexclear.v1.request_pb2 import ClearRequest

MAX_FAULTS = 1000
_ITEM = re.compile(r"[\w.]+\[\d+\]")


@dataclass(frozen=True)
class Imported:
    """A request, and `notes` on everything that was assumed or left out to make it."""

    request: ClearRequest
    notes: tuple[str, ...] = ()
    _places: Mapping[str, str] = field(default_factory=dict, repr=False, compare=False)

    def locate(self, fault: Fault) -> Fault:
        """A fault of the request, with the file and row that its item came from if known."""
        item = _ITEM.match(fault.field)
        place = self._places.get(re.sub(r"\[\d+\]$", "", fault.field))
        place = place or self._places.get(item[0] if item else "")
        return Fault(f"{place} ({fault.field})", fault.description) if place else fault


class PartlyReadError(InvalidInputError):
    """A request's file or tables had faults. `rest` is what could be read, to be checked too."""

    def __init__(self, faults: Iterable[Fault], rest: Imported | None = None) -> None:
        super().__init__(faults)
        self.rest = rest or Imported(ClearRequest())


@dataclass
class Log:
    """One import's options, and all that its readers have to say."""

    options: ImportOptions = field(default_factory=ImportOptions)
    notes: list[str] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    # From the path of an item or a field, such as `case.lines[3]`, to its place in the source.
    places: dict[str, str] = field(default_factory=dict)
    # From a generator's id to its fuel, by which it can be marked as a VER.
    fuels: dict[str, str] = field(default_factory=dict)
    # The generators that were left out as out of service, which a side table may still list.
    idle_units: set[str] = field(default_factory=set)
    # From a VER's id to its cell in the column of the plant table that --portfolios names.
    ver_groups: dict[str, str] = field(default_factory=dict)
    # The options that took effect, with their values.
    used: set[tuple[str, object]] = field(default_factory=set)
    has_read_a_table: bool = False
    _mentions: dict[str, list[object]] = field(default_factory=dict)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def note_each(self, text: str, ids: Sequence[object]) -> None:
        """Say something of these items, if there are any."""
        if len(ids):
            self.note(f"{text}: {some(ids)}.")

    def mention(self, text: str, item_id: object) -> None:
        """Say something of one item. `note_mentions` makes one note of all that share a text."""
        self._mentions.setdefault(text, []).append(item_id)

    def note_mentions(self) -> None:
        for text, ids in self._mentions.items():
            self.note_each(text, ids)
        self._mentions.clear()

    def fault(self, place: str, cause: str) -> None:
        self.faults.append(Fault(place, cause))
        if len(self.faults) == MAX_FAULTS:
            self.refuse(place, f"reading stopped here, after {MAX_FAULTS:,} faults")

    def refuse(self, place: str, cause: str) -> NoReturn:
        """End with a fault that nothing can be read past."""
        raise InvalidInputError([*self.faults, Fault(place, cause)])

    def use(self, *names: str) -> None:
        """These options, if given, have found something to act on."""
        self.used.update((name, getattr(self.options, name)) for name in names)

    def check(self) -> None:
        if self.faults:
            raise InvalidInputError(dict.fromkeys(self.faults))

    def finish(self, request: ClearRequest) -> Imported:
        imported = Imported(request, tuple(self.notes), self.places)
        if self.faults:
            raise PartlyReadError(dict.fromkeys(self.faults), imported)
        return imported


def some(ids: Sequence[object], shown: int = 6) -> str:
    """The first few ids, and how many more there are."""
    first = ", ".join(str(id_) for id_ in ids[:shown])
    return first if len(ids) <= shown else f"{first} and {len(ids) - shown:,} more"


def quoted(value: object) -> str:
    """A user's value, short and with its control characters escaped."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def hint(word: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    close = get_close_matches(word[:100], list(known), n=1, cutoff=cutoff)
    return f"; did you mean {close[0]}?" if close else ""
