"""What users may rely on: Python names with their signatures, and commands with their flags.

`python -m tools.interface` prints it as JSON. tests/release/ keeps a copy for each release, and
`breaks` lists what the present code has taken from one.
"""

import inspect
import json
from collections.abc import Iterator
from typing import Any

import typer

from tools import public_names

Interface = dict[str, dict[str, Any]]
_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def describe(app: typer.Typer) -> Interface:
    interface = dict(_commands("flexclear", typer.main.get_command(app)))
    for module in public_names.modules():
        for name in module.__all__:
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            interface[path] = _python_name(value)
            if inspect.isclass(value):
                for member, content in public_names.members(value).items():
                    interface[f"{path}.{member}"] = _python_name(content)
    return interface


def to_json(interface: Interface) -> str:
    """One name a line, so that a change of the kept copy is easy to review."""
    lines = (f"{json.dumps(name)}: {json.dumps(interface[name])}" for name in sorted(interface))
    return "{\n" + ",\n".join(lines) + "\n}"


def breaks(released: Interface, present: Interface) -> Iterator[str]:
    """Each way in which a program or script written for `released` could now fail."""
    for name, old in released.items():
        if (new := present.get(name)) is None:
            yield f"{name} is gone"
            continue
        for key, was in old.items():
            now = new.get(key)
            if key == "parameters" and now is not None:
                yield from (f"{name}: {problem}" for problem in _call_breaks(was, now))
            elif key == "accepts":
                yield from (f"{name} no longer accepts {it}" for it in was if it not in (now or ()))
            elif now != was:
                yield f"{name}: {key} was {was!r}, and is {now!r}"


def _call_breaks(old: dict[str, list[Any]], new: dict[str, list[Any]]) -> Iterator[str]:
    """Each parameter is [kind] if it is required, else [kind, default]."""
    for place, (name, (kind, *default)) in enumerate(old.items()):
        if name not in new:
            yield f"{name} is gone"
            continue
        new_kind, *new_default = new[name]
        if kind in _POSITIONAL and list(new).index(name) != place:
            yield f"{name} has moved"
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is now {new_kind}"
        if default and new_default != default:
            yield f"{name} no longer defaults to {default[0]}"
    for name, (kind, *default) in new.items():
        if name not in old and not default and not kind.startswith("VAR_"):
            yield f"{name} is new and required"


def _python_name(value: object) -> dict[str, Any]:
    if (parameters := public_names.parameters(value)) is None:
        return {}
    return {
        "async": inspect.iscoroutinefunction(value),
        "parameters": {
            p.name: [p.kind.name] + ([] if p.default is p.empty else [repr(p.default)])
            for p in parameters
        },
    }


def _commands(path: str, command: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """A command is described as a call, whose arguments go by place and its flags by name."""
    parameters = {}
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    for place, argument in enumerate(arguments, 1):
        parameters[f"argument {place}"] = ["POSITIONAL_ONLY"] + ["unset"] * (not argument.required)
    for option in (p for p in command.params if p not in arguments):
        for flag in (*option.opts, *option.secondary_opts):
            parameters[flag] = ["KEYWORD_ONLY"] + ["unset"] * (not option.required)
            accepts = [f"the value {choice}" for choice in option.type_descriptor.choices or ()]
            accepts += ["repetition"] * option.multiple
            accepts += [f"the variable {option.envvar}"] * bool(option.envvar)
            yield f"{path} {flag}", {"takes a value": not option.is_flag, "accepts": accepts}
    yield path, {"parameters": parameters}
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from _commands(f"{path} {name}", subcommand)


if __name__ == "__main__":
    from flexclear_cli import app

    print(to_json(describe(app)))
