"""The proto3 JSON form of a request.

protobuf's own parser stops at the first fault and names no id, so this one walks the descriptors.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any

from google.protobuf import json_format
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import Message
from google.protobuf.timestamp_pb2 import Timestamp

from flexclear.formats._cells import to_time
from flexclear.formats._imported import Log, hint, quoted
from flexclear.v1.request_pb2 import ClearRequest

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|NaN|-?Infinity", re.ASCII)
_ID_KEYS = ("id", "resource_id", "resourceId", "ver_id", "verId", "load_id", "loadId")


class _Object(tuple[tuple[str, Any], ...]):
    """A JSON object as its pairs, so that a key given twice is not lost."""


def parse_json(text: str, name: str, log: Log) -> _Object:
    try:
        document = json.loads(text, object_pairs_hook=_Object)
    except json.JSONDecodeError as error:
        log.refuse(f"{name}, line {error.lineno}, column {error.colno}", f"not JSON: {error.msg}")
    except (RecursionError, ValueError):
        log.refuse(name, "is nested too deeply, or holds a number that is too long")
    if not isinstance(document, _Object):
        log.refuse(name, f"must hold one JSON object, not {_shown(document)}")
    return document


def from_document(document: _Object, log: Log) -> ClearRequest:
    request = ClearRequest()
    _fill(request, document, "", "", log)
    return log.finish(request).request


def to_json(request: ClearRequest) -> str:
    """The request as JSON, with one bus, line, unit or bid on each line."""
    document = json_format.MessageToDict(request, preserving_proto_field_name=True)
    return "".join(_lines(document, "")) + "\n"


def _lines(value: Any, indent: str) -> Iterator[str]:
    inner = indent + "  "
    if isinstance(value, dict) and value:
        for index, (key, item) in enumerate(value.items()):
            yield f'{"," if index else "{"}\n{inner}"{key}": '
            yield from _lines(item, inner)
        yield f"\n{indent}}}"
    elif isinstance(value, list) and isinstance(value[0], dict):
        yield "[\n" + ",\n".join(inner + json.dumps(item) for item in value) + f"\n{indent}]"
    else:
        yield json.dumps(value)


@cache
def _fields(descriptor: Any) -> dict[str, Any]:
    return {key: field for field in descriptor.fields for key in (field.name, field.json_name)}


def _fill(message: Message, pairs: _Object, prefix: str, owner: str, log: Log) -> None:
    fields, seen = _fields(message.DESCRIPTOR), set()
    owner = next((f" (id {quoted(value)})" for key, value in pairs if key in _ID_KEYS), owner)
    for key, value in pairs:
        field = fields.get(key)
        if field is None:
            known = (field.name for field in fields.values())
            shown = key if key.isidentifier() and len(key) < 60 else quoted(key)
            log.fault(prefix + shown, f"unknown field{owner}{hint(key, known)}")
        elif field.name in seen:
            log.fault(prefix + field.name, f"given twice{owner}")
        else:
            seen.add(field.name)
            if value is not None:
                _set(message, field, value, prefix + field.name, owner, log)


def _set(message: Message, field: Any, value: Any, path: str, owner: str, log: Log) -> None:
    target = getattr(message, field.name)
    if field.is_repeated and not isinstance(value, list):
        log.fault(path, f"must be a list in [ ], not {_shown(value)}{owner}")
        return
    for index, item in enumerate(value if field.is_repeated else [value]):
        try:
            if field.message_type is None and field.is_repeated:
                # A faulty item keeps its slot, so that the series' length is judged as written.
                target.append("" if field.type == FieldDescriptor.TYPE_STRING else False)
                target[-1] = _scalar(field, item)
            elif field.message_type is None:
                setattr(message, field.name, _scalar(field, item))
            elif isinstance(target, Timestamp):
                _set_time(target, item)
            else:
                child = target.add() if field.is_repeated else target
                if not isinstance(item, _Object):
                    raise TypeError("an object in { }")
                child.SetInParent()
                _fill(
                    child,
                    item,
                    f"{path}[{index}]." if field.is_repeated else f"{path}.",
                    owner,
                    log,
                )
        except TypeError as expected:
            place = f"{path}[{index}]" if field.is_repeated else path
            log.fault(place, f"must be {expected}, not {_shown(item)}{owner}")


def _scalar(field: Any, value: Any) -> object:
    """The value as the field's type. A TypeError names what was expected."""
    if field.type == FieldDescriptor.TYPE_DOUBLE:
        return value if type(value) is float else _number(value)
    if field.type == FieldDescriptor.TYPE_STRING:
        if not isinstance(value, str) or not (value.isascii() or _is_unicode(value)):
            raise TypeError("text in quotes")
        return value
    if field.type == FieldDescriptor.TYPE_BOOL:
        if not isinstance(value, bool):
            raise TypeError("true or false")
        return value
    if field.type == FieldDescriptor.TYPE_ENUM:
        for choice in field.enum_type.values:
            if value in (choice.name, choice.number) and not isinstance(value, bool):
                return choice.number
        raise TypeError("one of " + ", ".join(choice.name for choice in field.enum_type.values[1:]))
    number = _number(value)
    if not number.is_integer() or abs(number) >= 2**31:
        raise TypeError("a whole number within 32 bits")
    return int(number)


def _number(value: Any) -> float:
    if type(value) in (int, float) or (isinstance(value, str) and _NUMBER.fullmatch(value)):
        # By way of text, an integer too large for a double becomes infinite.
        return float(str(value))
    raise TypeError("a number")


def _is_unicode(text: str) -> bool:
    """JSON can spell half a surrogate pair, which no message can hold."""
    return re.search("[\ud800-\udfff]", text) is None


def _set_time(target: Timestamp, value: Any) -> None:
    with suppress(ValueError, OverflowError):
        target.FromJsonString(value)
        return
    with suppress(ValueError):
        if isinstance(value, str) and (moment := to_time(value)).tzinfo:
            target.FromDatetime(moment)
            return
    raise TypeError('a time with its zone, such as "2026-01-31T12:00:00Z"')


def _shown(value: Any) -> str:
    if isinstance(value, _Object | list):
        return "a list" if isinstance(value, list) else "an object"
    return json.dumps(value) if value is None or isinstance(value, bool) else quoted(value)
