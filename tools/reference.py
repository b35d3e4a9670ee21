"""Writes the reference of the public Python names: `python -m tools.reference FILE`."""

import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path

from tools import public_names

_INTRODUCTION = """\
# Python reference

The public names of the package `flexclear`. `make reference` writes this page from their
docstrings. A VER is a variable energy resource: a wind or solar plant. The messages, such as
`ClearRequest` and `Clearing`, are in `flexclear.v1`, and [proto/](../proto/flexclear/v1) describes
them.\
"""
# An attribute, after the `#:` lines that describe it.
_DESCRIBED = re.compile(r"((?:^ *#: .*\n)+) *(?:self\.)?(\w+)", re.M)


def blocks() -> Iterator[str]:
    yield _INTRODUCTION
    # A name that two modules offer is described where it comes first.
    seen: set[int] = set()
    for module in public_names.modules():
        yield f"## {module.__name__}"
        yield _docstring(module)
        for name in module.__all__:
            if id(value := getattr(module, name)) in seen:
                continue
            seen.add(id(value))
            yield f"### {name}"
            if public_names.parameters(value) is not None:
                first, *further = _docstring(value).split("\n\n")
                yield _wrap(f"`{_call(name, value)}`: {first}".removesuffix(": "), "")
                yield from map(_paragraph, further)
            if inspect.isclass(value):
                yield "\n".join(_members(value))


def _members(owner: type) -> Iterator[str]:
    comments = {
        name: " ".join(comment.replace("#:", "").split())
        for base in public_names.own_bases(owner)
        for comment, name in _DESCRIBED.findall(inspect.getsource(base))
    }
    # An asyncio class takes the arguments of the class that it mirrors.
    bare, is_twin = [], owner.__name__.startswith("Async")
    for name, value in public_names.members(owner).items():
        if text := comments.get(name, "") if value is None else _docstring(value):
            yield _wrap(f"- `{_call(name, value)}`: {text}", "  ")
        else:
            bare.append(f"`{name}()`" if callable(value) and is_twin else f"`{_call(name, value)}`")
    if bare:
        yield _wrap(f"- {', '.join(bare)}", "  ")


def _call(name: str, value: object) -> str:
    """The name, with its parameters if it has any. Types are left to the editor's help."""
    if (parameters := public_names.parameters(value)) is None:
        return name
    public = (each for each in parameters if not each.name.startswith("_"))
    signature = inspect.Signature([each.replace(annotation=each.empty) for each in public])
    return f"{'async ' * inspect.iscoroutinefunction(value)}{name}{signature}"


def _docstring(value: object) -> str:
    text = inspect.getdoc(value) or ""
    # A dataclass without a docstring is given its signature as one.
    return "" if inspect.isclass(value) and text.startswith(f"{value.__name__}(") else text


def _paragraph(text: str) -> str:
    """Markdown would run aligned columns, or lines of code, together."""
    return f"```text\n{text}\n```" if re.search(r"   |^\w+ = ", text) else _wrap(text, "")


def _wrap(text: str, indent: str) -> str:
    words = " ".join(text.split())
    return textwrap.fill(
        words, 100, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


if __name__ == "__main__":
    Path(sys.argv[1]).write_text("\n\n".join(filter(None, blocks())) + "\n", "utf-8")
