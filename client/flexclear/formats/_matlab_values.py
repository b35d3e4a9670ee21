"""The arithmetic that case files use, on two-dimensional arrays as in MATLAB.

What is not covered raises a ValueError that gives the cause.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Of floats or of truth values.
Matrix = NDArray[Any]
# A matrix, a string, or the strings of a cell array.
Value = Matrix | str | list[str]

MAX_ELEMENTS = 20_000_000

# MATPOWER's column names, in the order in which each idx_ function returns them.
_COLUMNS = {
    "idx_bus": (
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P "
        "LAM_Q MU_VMAX MU_VMIN",
        [*range(1, 5), *range(1, 18)],
    ),
    "idx_brch": (
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF "
        "MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": (
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN "
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
    "idx_cost": ("PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", [1, 2, *range(1, 6)]),
}
INDEX_FUNCTIONS = {
    function: dict(zip(names.split(), numbers, strict=True))
    for function, (names, numbers) in _COLUMNS.items()
}
CONSTANTS = {"pi": math.pi, "true": True, "false": False}
CONSTANTS |= {"Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
FUNCTIONS: dict[str, Callable[[Matrix], Matrix]] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "isinf": np.isinf,
    "isnan": np.isnan,
    "find": lambda x: np.flatnonzero(x.T).reshape((1, -1) if len(x) == 1 else (-1, 1)) + 1.0,
}
# By rising precedence. Ranges come after the comparisons, and signs before the powers.
OPERATORS: list[dict[str, Any]] = [
    {"||": np.logical_or},
    {"&&": np.logical_and},
    {"|": np.logical_or},
    {"&": np.logical_and},
    {"==": np.equal, "~=": np.not_equal, "<": np.less, ">": np.greater}
    | {"<=": np.less_equal, ">=": np.greater_equal},
    {":": None},
    {"+": np.add, "-": np.subtract},
    {"*": np.multiply, ".*": np.multiply, "/": np.divide, "./": np.divide},
    {"^": np.power, ".^": np.power},
]
PRECEDENCE = {symbol: level for level, symbols in enumerate(OPERATORS) for symbol in symbols}


def numeric(value: Value) -> Matrix:
    if not isinstance(value, np.ndarray):
        raise ValueError("text stands where a number is needed")
    return value


def scalar(number: float) -> Matrix:
    return np.array([[number]], dtype=bool if isinstance(number, bool) else float)


def combine(symbol: str, left: Matrix, right: Matrix) -> Matrix:
    left, right = left.astype(float), right.astype(float)
    if symbol == ":":
        if left.size != 1 or right.size != 1 or not abs(right - left).item() < MAX_ELEMENTS:
            raise ValueError("only short ranges of the form a:b are read")
        steps: Matrix = np.arange(math.floor((right - left).item()) + 1)
        return left + steps
    is_matrix_algebra = {
        "*": left.size != 1 and right.size != 1,
        "/": right.size != 1,
        "^": left.size != 1 or right.size != 1,
    }
    if is_matrix_algebra.get(symbol):
        raise ValueError(f"{symbol} is read with plain numbers only; is .{symbol} meant?")
    if left.shape != right.shape and 1 not in (left.size, right.size):
        raise ValueError(f"the two sides of {symbol} differ in size")
    return np.asarray(OPERATORS[PRECEDENCE[symbol]][symbol](left, right))


def positions(index: Matrix, size: int) -> NDArray[np.intp]:
    """Zero-based positions from one-based ones, or from truth values."""
    chosen = np.flatnonzero(index.T) + 1.0 if index.dtype == bool else index.T.ravel()
    if not np.all((chosen >= 1) & (chosen <= size) & (chosen == np.floor(chosen))):
        raise ValueError(f"an index is not a whole number from 1 to {size}")
    return chosen.astype(np.intp) - 1
