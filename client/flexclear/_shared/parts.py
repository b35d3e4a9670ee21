"""Large messages come in parts, which are joined by protobuf's merge rule."""

from typing import Generic, TypeVar

from flexclear.v1.market_service_pb2 import ClearResponse, GetRequestResponse
from flexclear.v1.redispatch_service_pb2 import PolicyResponse, RedispatchResponse

Response = TypeVar(
    "Response", ClearResponse, GetRequestResponse, PolicyResponse, RedispatchResponse
)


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
