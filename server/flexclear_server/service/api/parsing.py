"""Requests from their bytes, refusing an oversized one before it is parsed.

Parsing holds Python's global lock, and two bytes on the wire can become a message of a hundred in
memory. So the items of a large request are counted on the wire first, in a thread.
"""

import asyncio
import functools
from collections import Counter
from typing import Any, TypeVar

from google.protobuf.message import DecodeError, Message

from flexclear.faults import Fault, InvalidInputError
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.intake.limits import MAX_ITEMS, MAX_REQUEST_BYTES
from flexclear_server.service.api.wire import DELIMITED, skip, varint

# Whatever a request of this size holds, parsing it takes a few milliseconds.
QUICK_BYTES = 256 * 2**10
# For every call but `Clear`. The largest is a query that names each VER and zone.
_MAX_OTHER_BYTES = 4 * 2**20
# A list without a limit of its own, such as the offers, may be as long as the longest that has one.
_MAX_LIST_ITEMS = max(MAX_ITEMS.values())
# Lists within items, such as the segments of offers, are counted together.
_MAX_ENTRIES = 4_000_000

_Request = TypeVar("_Request", bound=Message)


class RequestParser:
    def __init__(self) -> None:
        # One count at a time, since each competes with re-dispatch for the interpreter.
        self._counting = asyncio.Lock()

    async def parse(self, kind: type[_Request], wire: bytes) -> _Request:
        most_bytes = MAX_REQUEST_BYTES if kind is ClearRequest else _MAX_OTHER_BYTES
        if len(wire) > most_bytes:
            raise _refusal("request", f"{len(wire):,} bytes; the limit is {most_bytes:,}")
        try:
            if len(wire) > QUICK_BYTES:
                async with self._counting:
                    await asyncio.to_thread(_ItemCount(wire).walk, kind.DESCRIPTOR, 0, len(wire))
            return kind.FromString(wire)
        except (DecodeError, IndexError):
            raise _refusal("request", f"is not a serialized {kind.DESCRIPTOR.name}") from None


class _ItemCount:
    """Steps over protobuf's wire format, and raises at the first list that is too long."""

    def __init__(self, wire: bytes) -> None:
        self._wire = wire
        self._entries = 0
        # An entry takes two bytes or more, so the items of a short request cannot hide too many.
        self._within_items = len(wire) > 2 * _MAX_ENTRIES
        self._items = Counter[str]()

    def walk(self, descriptor: Any, at: int, end: int, path: str | None = "") -> None:
        """Counts the message between `at` and `end`. `path` is None within an item of a list."""
        fields, wire = _counted_fields(descriptor), self._wire
        while at < end:
            self._entries += 1
            if self._entries > _MAX_ENTRIES:
                raise _refusal("request", f"has more entries than the limit, {_MAX_ENTRIES:,}")
            tag, at = (wire[at], at + 1) if wire[at] < 128 else varint(wire, at)
            if tag & 7 != DELIMITED:
                at = skip(wire, tag & 7, at)
                continue
            length, start = (wire[at], at + 1) if wire[at] < 128 else varint(wire, at)
            at = start + length
            if (field := fields.get(tag >> 3)) is None:
                continue
            name, is_list, inner = field
            if is_list and path is not None:
                self._count(path, name)
            if inner and (self._within_items or not is_list):
                self.walk(inner, start, at, None if is_list or path is None else f"{path}{name}.")

    def _count(self, path: str, name: str) -> None:
        most = MAX_ITEMS.get(name, _MAX_LIST_ITEMS) if path == "case." else _MAX_LIST_ITEMS
        self._items[path + name] += 1
        if self._items[path + name] > most:
            raise _refusal(path + name, f"has too many items; the limit is {most:,}")


@functools.cache
def _counted_fields(descriptor: Any) -> dict[int, tuple[str, bool, Any]]:
    """By number, the lists of messages or strings, and the messages that hold such lists.

    Each has its name, whether it is a list, and its message type if that must be walked too.
    """
    fields = {}
    for field in descriptor.fields:
        is_list = field.is_repeated and field.type in (field.TYPE_MESSAGE, field.TYPE_STRING)
        walked = field.message_type and _counted_fields(field.message_type)
        if is_list or walked:
            fields[field.number] = (field.name, is_list, field.message_type if walked else None)
    return fields


def _refusal(field: str, problem: str) -> InvalidInputError:
    return InvalidInputError([Fault(field, problem)])
