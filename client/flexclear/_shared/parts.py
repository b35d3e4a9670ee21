"""Large messages as parts that a stock gRPC client accepts, joined by protobuf's merge rule."""

from collections.abc import Iterator, Sequence
from typing import Any, Generic, TypeVar

from google.protobuf.message import Message

from flexclear.v1.market_service_pb2 import ClearResponse, GetRequestResponse
from flexclear.v1.redispatch_service_pb2 import PolicyResponse, RedispatchResponse

# Well under the 4 MiB that clients accept by default, to leave room for the enclosing fields.
PART_BYTES = 3 * 2**20

Response = TypeVar(
    "Response", ClearResponse, GetRequestResponse, PolicyResponse, RedispatchResponse
)
_AnyMessage = TypeVar("_AnyMessage", bound=Message)


def split(response: Response, part_bytes: int = PART_BYTES) -> list[Response]:
    """`response` in parts, all but the last marked `continued`."""
    parts = list(_pieces(response, part_bytes))
    for part in parts[:-1]:
        part.continued = True
    return parts


class Joiner(Generic[Response]):
    """Puts a stream's parts together again."""

    def __init__(self) -> None:
        self._whole: Response | None = None

    def add(self, part: Response) -> Response | None:
        """The whole response, if `part` is its last."""
        if self._whole is None:
            self._whole = part
        else:
            self._whole.MergeFrom(part)
        if part.continued:
            return None
        whole, self._whole = self._whole, None
        whole.continued = False
        return whole


def _pieces(message: _AnyMessage, part_bytes: int) -> Iterator[_AnyMessage]:
    if message.ByteSize() <= part_bytes:
        yield message
        return
    piece = type(message)()
    for fragment in _fragments(message, part_bytes):
        if piece.ByteSize() and piece.ByteSize() + fragment.ByteSize() > part_bytes:
            yield piece
            piece = type(message)()
        piece.MergeFrom(fragment)
    yield piece


def _fragments(message: _AnyMessage, part_bytes: int) -> Iterator[_AnyMessage]:
    """Messages with one field each, or a stretch of one, that merge into `message`."""
    kind: Any = type(message)
    for field, value in message.ListFields():
        if field.message_type and not field.is_repeated:
            for piece in _pieces(value, part_bytes):
                yield kind(**{field.name: piece})
        elif field.is_repeated and isinstance(value, Sequence):
            yield from _stretches(kind, field.name, value[:], part_bytes)
        else:
            yield kind(**{field.name: value})


def _stretches(kind: Any, name: str, items: Sequence[Any], part_bytes: int) -> Iterator[Any]:
    stretch = kind(**{name: items})
    if stretch.ByteSize() <= part_bytes or len(items) == 1:
        yield stretch
    else:
        middle = len(items) // 2
        yield from _stretches(kind, name, items[:middle], part_bytes)
        yield from _stretches(kind, name, items[middle:], part_bytes)
