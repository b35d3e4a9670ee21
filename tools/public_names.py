"""Finds the public names of the package `flexclear`, for the reference and the release check."""

import dis
import importlib
import inspect
import pkgutil
from collections.abc import Iterator
from types import ModuleType

import flexclear


def modules() -> Iterator[ModuleType]:
    """The public modules, but for the generated messages, which `buf` checks."""
    yield flexclear
    for found in pkgutil.iter_modules(flexclear.__path__):
        if not found.name.startswith("_") and found.name != "v1":
            yield importlib.import_module(f"flexclear.{found.name}")


def members(owner: type) -> dict[str, object]:
    """A class's public methods and properties, and its attributes with None as their value."""
    found: dict[str, object] = {}
    for base in own_bases(owner):
        found |= dict.fromkeys(inspect.get_annotations(base))
        if inspect.isfunction(constructor := vars(base).get("__init__")):
            steps = dis.get_instructions(constructor)
            found |= {step.argval: None for step in steps if step.opname == "STORE_ATTR"}
        for name, value in vars(base).items():
            has_code = isinstance(value, property) or inspect.isroutine(value)
            found[name] = getattr(owner, name) if has_code else None
    return {name: value for name, value in found.items() if not name.startswith("_")}


def own_bases(owner: type) -> list[type]:
    """The class and those of its bases that flexclear defines, the most basic first."""
    return [base for base in reversed(owner.__mro__) if base.__module__.startswith("flexclear")]


def parameters(value: object) -> list[inspect.Parameter] | None:
    """What a function, method or class is called with, or None if it cannot be called."""
    if not callable(value):
        return None
    try:
        return [p for p in inspect.signature(value).parameters.values() if p.name != "self"]
    except ValueError:  # A class that inherits the constructor of a built-in.
        return None
