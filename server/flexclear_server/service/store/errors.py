"""How the store fails."""

import grpc

from flexclear.faults import Fault
from flexclear_server.service.errors import CallError


class StoreError(CallError):
    """The store cannot be used just now. Unless a subclass says otherwise, nothing was changed."""

    def __init__(self, message: str) -> None:
        super().__init__(grpc.StatusCode.UNAVAILABLE, message, retry_after_seconds=5)


class UnknownOutcomeError(StoreError):
    """The database was told to commit, and did not say whether it has."""

    def __init__(self) -> None:
        super().__init__(
            "the store did not confirm the commit, so it is unknown whether the change was made"
        )


class NewerFormatError(StoreError):
    """A newer release has upgraded the store, so this one may neither read nor write it."""


class DamagedError(CallError):
    """Something stored cannot be read back, and asking again will not help."""

    def __init__(self, what: str) -> None:
        super().__init__(grpc.StatusCode.DATA_LOSS, f"{what} is damaged or missing in the store")

    @classmethod
    def of_policy(cls, clearing_id: str, period: int) -> "DamagedError":
        return cls(f"the policy of clearing {clearing_id!r}, period {period},")


def request_id_taken(request_id: str) -> CallError:
    problem = f"{request_id!r} was used for another request; give this one a new id"
    return CallError(grpc.StatusCode.ALREADY_EXISTS, "", faults=[Fault("request_id", problem)])
