"""Protobuf's wire format, for work that would be too slow or too large on parsed messages."""

from collections.abc import Iterator
from typing import Any

from google.protobuf.message import DecodeError

DELIMITED = 2
_VARINT, _FIXED_64, _FIXED_32 = 0, 1, 5
# Room for a field's tag and length.
_HEAD_BYTES = 8


def varint(wire: bytes, at: int) -> tuple[int, int]:
    """The number at `at`, and where it ends."""
    value = shift = 0
    while (byte := wire[at]) > 127:
        value, shift, at = value | (byte & 127) << shift, shift + 7, at + 1
        if shift > 63:
            raise DecodeError
    return value | byte << shift, at + 1


def skip(wire: bytes, wire_type: int, at: int) -> int:
    """Where the scalar at `at` ends."""
    if wire_type == _VARINT:
        return varint(wire, at)[1]
    if wire_type not in (_FIXED_64, _FIXED_32):
        raise DecodeError
    return at + (8 if wire_type == _FIXED_64 else 4)


def pieces(descriptor: Any, wire: bytes, most_bytes: int) -> Iterator[bytes]:
    """Serialized messages that merge into `wire`. Only a single item of a list can be too long."""
    begun = at = 0
    while len(wire) - begun > most_bytes and at < len(wire):
        tag, tag_end = (wire[at], at + 1) if wire[at] < 128 else varint(wire, at)
        if tag & 7 == DELIMITED:
            length, start = varint(wire, tag_end)
            end = start + length
        else:
            start = end = skip(wire, tag & 7, tag_end)
        if end - begun > most_bytes and at > begun:
            yield wire[begun:at]
            begun = at
        if end - at > most_bytes and (field := descriptor.fields_by_number.get(tag >> 3)):
            for body in _divided(field, wire[start:end], most_bytes - _HEAD_BYTES):
                yield wire[at:tag_end] + _as_varint(len(body)) + body
            begun = end
        at = end
    if begun < len(wire) or not wire:
        yield wire[begun:]


def _divided(field: Any, body: bytes, most_bytes: int) -> Iterator[bytes]:
    if field.message_type and not field.is_repeated:
        yield from pieces(field.message_type, body, most_bytes)
    elif field.is_packed:
        # Every fixed width divides 8, and a varint ends at a byte whose top bit is clear.
        fixed = (field.TYPE_DOUBLE, field.TYPE_FLOAT, field.TYPE_FIXED64, field.TYPE_FIXED32)
        varints = field.type not in (*fixed, field.TYPE_SFIXED64, field.TYPE_SFIXED32)
        at = 0
        while at < len(body):
            end = min(at + most_bytes // 8 * 8, len(body))
            while varints and body[end - 1] > 127:
                end -= 1
            yield body[at:end]
            at = end
    else:
        yield body


def _as_varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _as_varint(value >> 7)
