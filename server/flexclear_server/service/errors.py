"""Why a call fails."""

from collections.abc import Sequence

import grpc

from flexclear.faults import Fault, InvalidInputError

_MAX_ID_LENGTH = 256


class CallError(Exception):
    def __init__(
        self,
        code: grpc.StatusCode,
        message: str,
        *,
        faults: Sequence[Fault] = (),
        retry_after_seconds: float | None = None,
    ) -> None:
        super().__init__(message)
        self.code = code
        self.faults = faults
        self.retry_after_seconds = retry_after_seconds


def not_found(what: str) -> CallError:
    return CallError(grpc.StatusCode.NOT_FOUND, what)


def text_faults(most_characters: int, **texts: str) -> list[Fault]:
    """Faults of text that goes to the store. PostgreSQL's text cannot hold NUL."""
    return [
        Fault(field, f"must have at most {most_characters:,} characters, and no NUL")
        for field, text in texts.items()
        if len(text) > most_characters or "\0" in text
    ]


def id_faults(**ids: str) -> list[Fault]:
    return text_faults(_MAX_ID_LENGTH, **ids)


def missing(**texts: str) -> list[Fault]:
    return [Fault(field, "is required") for field, text in texts.items() if not text]


def page_faults(page_size: int, page_token: str) -> list[Fault]:
    faults = [Fault("page_size", "must not be negative")] if page_size < 0 else []
    if page_token and not (page_token.isdecimal() and len(page_token) < 19):
        faults.append(Fault("page_token", "is not the `next_page_token` of a page"))
    return faults


def refuse(faults: Sequence[Fault]) -> None:
    if faults:
        raise InvalidInputError(faults)
