"""Import this before Pyomo, to save a worker about a third of its start.

As soon as SciPy is loaded, Pyomo imports three of its subpackages that no model here uses, and
they bring in most of the rest. Empty modules stand in for them during that moment. SciPy still
loads the real ones for whoever asks for them later.
"""

import importlib
import sys
from types import ModuleType

import scipy  # noqa: F401

_unused = {"scipy.stats", "scipy.integrate", "scipy.spatial"} - sys.modules.keys()
sys.modules.update({name: ModuleType(name) for name in _unused})
try:
    importlib.import_module("pyomo.common.dependencies")
finally:
    for _name in _unused:
        del sys.modules[_name]
