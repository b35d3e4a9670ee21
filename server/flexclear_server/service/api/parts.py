"""Large responses in parts, all but the last marked `continued`.

A ping's answer, a heartbeat and a set point all wait behind the part that is on the link, and a
client that waits too long gives the server up. So a part should take well under a second.
"""

import math
import time
from collections.abc import Iterable, Iterator, Mapping
from weakref import WeakValueDictionary

from flexclear._shared.headers import ERROR_BYTES_HEADER, SMALL_PARTS_HEADER
from flexclear._shared.parts import Response
from flexclear.v1.redispatch_service_pb2 import PolicyResponse
from flexclear_server.service.api.wire import pieces
from flexclear_server.service.policies.registry import LoadedPolicy

#: Well under the 4 MiB that clients accept by default.
LARGEST_PART_BYTES = 3 * 2**20
#: Half a second at 256 kbit/s.
SMALLEST_PART_BYTES = 16 * 2**10
# Buffers on the way take about this much at once, however slow the link is.
_BUFFERED_BYTES = 128 * 2**10


class _Pieces(list[bytes]):
    """A list that a weak reference can point to."""


# All calls that are sending a policy share one serialized copy, which ends with the last of them.
_policies = WeakValueDictionary[tuple[LoadedPolicy, bool, int], _Pieces]()


class Parts:
    """Cuts one call's responses. Each part comes serialized, and with whether more follow."""

    def __init__(self, headers: Mapping[str, object]) -> None:
        # Other clients were promised that a message under 4 MiB comes whole, and may rely on it.
        self.are_small = SMALL_PARTS_HEADER in headers or _is_earlier_python_client(headers)
        self._piece_bytes = SMALLEST_PART_BYTES if self.are_small else LARGEST_PART_BYTES
        self._recent_bytes, self._counted_at = 0.0, time.monotonic()

    def of(self, response: Response) -> Iterable[tuple[bytes, bool]]:
        wire = response.SerializeToString()
        if len(wire) <= self._piece_bytes or len(wire) <= self._room_bytes():
            return [(wire, False)]
        return self._joined(pieces(response.DESCRIPTOR, wire, self._piece_bytes))

    def of_policy(self, policy: LoadedPolicy, expired: bool) -> Iterator[tuple[bytes, bool]]:
        key = (policy, expired, self._piece_bytes)
        if (shared := _policies.get(key)) is None:
            response = PolicyResponse(policy=policy.message)
            response.policy.expired = expired
            shared = _policies[key] = _Pieces(
                pieces(response.DESCRIPTOR, response.SerializeToString(), self._piece_bytes)
            )
        return self._joined(shared)

    def sent(self, size_bytes: int) -> None:
        self._forget()
        self._recent_bytes += size_bytes

    def _joined(self, small: Iterable[bytes]) -> Iterator[tuple[bytes, bool]]:
        """Serialized messages merge when they are put end to end."""
        part: list[bytes] = []
        room_bytes = self._room_bytes()
        for piece in small:
            if part and len(piece) > room_bytes:
                yield b"".join(part), True
                part, room_bytes = [], self._room_bytes()
            part.append(piece)
            room_bytes -= len(piece)
        yield b"".join(part), False

    def _room_bytes(self) -> float:
        if not self.are_small:
            return 0  # Some parsers do not merge a field that stands twice in one message.
        self._forget()
        # Half of what the link has carried in about the last second.
        fitting_bytes = (self._recent_bytes - _BUFFERED_BYTES) / 2
        return min(max(fitting_bytes, self._piece_bytes), LARGEST_PART_BYTES)

    def _forget(self) -> None:
        before, self._counted_at = self._counted_at, time.monotonic()
        self._recent_bytes *= math.exp(before - self._counted_at)


def _is_earlier_python_client(headers: Mapping[str, object]) -> bool:
    """Releases 0.1.0 and 0.2.0 join parts of any size, but have no header to say so."""
    in_python = "grpc-python" in str(headers.get("user-agent"))
    return in_python and headers.get(ERROR_BYTES_HEADER) == str(8 * 2**20)
