"""Quadratic costs as tangents, since HiGHS takes no quadratic MIP.

Tangents lie below a curve, so the MIP's bound stays a bound. With tangents at the true optimum of
one choice of the integers, the MIP knows that choice's exact cost (outer approximation).
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Floats
from flexclear_server.engine.backends.program import Program

_FIRST_TANGENTS = 16
# A point this near to an earlier one, as a share of the variable's span, adds nothing.
_SAME_POINT = 1e-6


class Tangents:
    def __init__(self, program: Program) -> None:
        quadratic = np.zeros(0) if program.quadratic is None else program.quadratic
        self._columns = np.flatnonzero(quadratic)
        self._quadratic = quadratic[self._columns, None]
        self._low = program.lower[self._columns, None]
        self._high = program.upper[self._columns, None]
        shares = (np.arange(_FIRST_TANGENTS) + 0.5) / _FIRST_TANGENTS
        # By column. The tangent at 0 MW gives a unit that is off its exact cost.
        self._points = np.hstack(
            [self._low + (self._high - self._low) * shares, np.clip(0, self._low, self._high)]
        )

    def add(self, values: Floats) -> bool:
        """Add a tangent at each column's value, and say whether any is new."""
        points = np.clip(values[self._columns, None], self._low, self._high)
        distance = abs(self._points - points).min(axis=1, keepdims=True)
        self._points = np.hstack([self._points, points])
        return bool((distance > _SAME_POINT * (self._high - self._low)).any())

    def linear(self, program: Program) -> Program:
        """The program with a further column for the stretch of each tangent, after all others."""
        if program.quadratic is None:
            return program
        points, count = np.sort(self._points, axis=1), len(self._columns)
        # Two tangents of a parabola cross halfway between their points.
        ends = np.hstack([self._low, (points[:, 1:] + points[:, :-1]) / 2, self._high])
        first, low = points[:, :1], self._low.ravel()
        whole = sp.csc_array(
            (np.ones(count), (np.arange(count), self._columns)), (count, len(program.cost))
        )
        parts = sp.kron(sp.eye_array(count), -np.ones((1, points.shape[1])))
        blocks: list[list[Any]] = [[program.matrix, None], [whole, parts]]
        integer = program.integer
        return replace(
            program,
            cost=np.r_[program.cost, (2 * self._quadratic * points).ravel()],
            lower=np.r_[program.lower, np.zeros(points.size)],
            upper=np.r_[program.upper, np.diff(ends).ravel()],
            matrix=sp.csc_array(sp.block_array(blocks)),
            row_lower=np.r_[program.row_lower, low],
            row_upper=np.r_[program.row_upper, low],
            offset=program.offset
            + float(np.sum(self._quadratic * first * (2 * self._low - first))),
            quadratic=None,
            integer=None if integer is None else np.r_[integer, np.zeros(points.size, bool)],
        )
