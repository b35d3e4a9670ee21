"""The market in Pyomo: one function a constraint family, and a short builder a mode.

Equation numbers are those of H. Ye, IEEE Trans. Power Systems, 2018. Indices: t period, g unit,
n VER, k column, d load, b bus. Every variable and constraint has its period as first index, and
objectives are in $/h summed over the periods, so that duals are prices whatever the interval.
"""

from typing import Any

# Pyomo has no type hints.
Model = Any
Expression = Any
