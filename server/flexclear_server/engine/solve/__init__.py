"""From a Pyomo model to a solution, by either method."""
