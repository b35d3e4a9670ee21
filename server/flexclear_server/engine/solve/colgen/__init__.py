"""METHOD_GENERATED: column-and-row generation, with ADMM and an interior-point method to help.

Start at `loop`, which has the course of a solve, and at `column_generation`, which has its rounds.
docs/algorithm.md derives the method, names the file of each part, and has a glossary.
"""

from flexclear_server.engine.solve.colgen.loop import solve_generated
from flexclear_server.engine.solve.colgen.warm_start import WarmStart

__all__ = ["WarmStart", "solve_generated"]
