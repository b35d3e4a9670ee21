"""The columns of one period's policy. Each is a pattern of the units' moves for one side."""

from dataclasses import dataclass

import numpy as np

from flexclear_server.arrays import Floats, Ints
from flexclear_server.market.units import DOWN, UP


@dataclass(frozen=True)
class Patterns:
    """Most have one move, and so are an entry of Ĝ."""

    # By pattern.
    columns: Ints
    side: Ints
    # By move, in the order of the patterns: its pattern's place, its unit, and its signed gain.
    pattern: Ints
    unit: Ints
    gain: Floats

    @classmethod
    def none(cls) -> "Patterns":
        nothing = np.zeros(0, np.intp)
        return cls(nothing, nothing, nothing, nothing, np.zeros(0))

    def __add__(self, other: "Patterns") -> "Patterns":
        return Patterns(
            np.concatenate([self.columns, other.columns]),
            np.concatenate([self.side, other.side]),
            np.concatenate([self.pattern, other.pattern + len(self.columns)]),
            np.concatenate([self.unit, other.unit]),
            np.concatenate([self.gain, other.gain]),
        )

    @property
    def direction(self) -> Ints:
        """By move."""
        return np.where(self.gain > 0, UP, DOWN)

    def summed(self, by_move: Floats) -> Floats:
        """By pattern, along the last axis."""
        if len(self.pattern) == len(self.columns):
            return by_move
        starts = np.flatnonzero(np.diff(self.pattern, prepend=-1))
        return np.add.reduceat(by_move, starts, axis=-1)
