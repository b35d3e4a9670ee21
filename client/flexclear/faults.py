"""Bad input, as data: every fault at once, each with its place and cause."""

from collections.abc import Iterable
from dataclasses import dataclass

__all__ = ["Fault", "InvalidInputError"]


@dataclass(frozen=True)
class Fault:
    """One thing wrong with an input.

    `field` is a path into the request, such as `case.generators[2].min_mw`, or a place in a file.
    `description` says what is wrong, and names the id of the item where it has one.
    """

    field: str
    description: str

    def __str__(self) -> str:
        return f"{self.field}: {self.description}"


class InvalidInputError(ValueError):
    """A request or file was refused for these `faults`."""

    def __init__(self, faults: Iterable[Fault]) -> None:
        self.faults = tuple(faults)
        super().__init__(self.faults)

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))
