"""The variables that a MATPOWER case file sets, found without running it.

Case files are programs: many convert their units after the matrices. Readers that take only the
matrices get those wrong without a word. This one knows assignments, arithmetic, indexing and `if`,
and refuses any other statement by its line.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from flexclear.formats import _matlab_values as values
from flexclear.formats._imported import Log, quoted
from flexclear.formats._matlab_values import Matrix, Value, numeric, scalar

# After a value, an apostrophe transposes; elsewhere it opens a string.
_STRING = r"""'(?<![\w\])}.']')(?:[^'\n]|'')*+'|"[^"\n]*+\""""
_COMMENT = re.compile(rf"({_STRING})|[%#].*|(\.\.\..*\n?)")
_TOKEN = re.compile(
    rf"""[^\S\n]*+(?:
    (?P<string>{_STRING}) | (?P<number>(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eE][-+]?\d+)?)
    | (?P<name>[A-Za-z]\w*(?:\.[A-Za-z]\w*)*) | (?P<matrix>\[[^\[\]]*+\])
    | (?P<cells>\{{(?:{_STRING}|[^{{}}])*+\}}) | (?P<stop>[;\n])
    | (?P<symbol>[=~<>]=|&&|\|\||\.[*/^]|\S) | \Z)""",
    re.VERBOSE,
)
# Stands for a continued line's end, so that lines can still be counted.
_CONTINUED = "\v"
_BLOCKS = {"if", "for", "while", "switch", "try"}
_ENDS = {"end", "endif", "endfunction"}
_TOGGLES = {f"toggle_{name}" for name in ("dcline", "iflims", "reserves", "softlims")}
# Elements that one file's statements may compute in all.
_WORK = 5 * values.MAX_ELEMENTS
_WORK_PER_TOKEN = 50


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


@dataclass
class Workspace:
    """Variables by their dotted names. `row_lines` has the line of each row of a matrix."""

    variables: dict[str, Value] = field(default_factory=dict)
    row_lines: dict[str, list[int]] = field(default_factory=dict)
    outputs: list[str] = field(default_factory=list)
    # The lines of statements that changed part of a matrix.
    edit_lines: list[int] = field(default_factory=list)
    work_left: int = _WORK


def read_script(text: str, name: str, log: Log) -> Workspace:
    reader = _Reader(_COMMENT.sub(_kept, "\n".join(_outside_block_comments(text))), Workspace())
    try:
        with np.errstate(all="ignore"):
            reader.read_file()
    except (ValueError, RecursionError) as error:
        cause = error if isinstance(error, ValueError) else "this is nested too deeply"
        log.refuse(f"{name}, line {reader.line}", str(cause))
    return reader.space


def _outside_block_comments(text: str) -> Iterator[str]:
    depth = 0
    for line in text.replace(_CONTINUED, " ").split("\n"):
        mark = line.strip()
        depth += mark == "%{"
        yield "" if depth else line
        depth -= depth > 0 and mark == "%}"


def _kept(match: re.Match[str]) -> str:
    return match[1] or (_CONTINUED if match[2] else "")


def _line_count(text: str) -> int:
    return text.count("\n") + text.count(_CONTINUED)


def _tokens(text: str, line: int) -> Iterator[_Token]:
    for match in _TOKEN.finditer(text):
        if match.lastgroup:
            token = match[match.lastgroup]
            line += _line_count(match[0][: -len(token)])
            yield _Token(match.lastgroup, token, line)
            line += _line_count(token)
    while True:
        yield _Token("stop", "", line)


class _Reader:
    """Recursive descent that computes as it reads. A ValueError refuses `line`."""

    def __init__(self, text: str, space: Workspace, line: int = 1) -> None:
        self.space, self.line = space, line
        self._tokens = _tokens(text, line)
        self._next = next(self._tokens)
        # What `end` means in the index being read.
        self._sizes: list[int] = []
        self._row_lines: list[int] = []

    def _take(self) -> _Token:
        token, self._next = self._next, next(self._tokens)
        self.line = token.line
        self._charge(_WORK_PER_TOKEN)
        return token

    def _accept(self, text: str) -> bool:
        return self._next.text == text and bool(self._take())

    def _expect(self, text: str) -> None:
        if not self._accept(text):
            raise ValueError(f"{text} is expected, not {quoted(self._take().text)}")

    def read_file(self) -> None:
        while self._next.kind == "stop" and self._next.text:
            self._take()
        if self._accept("function"):
            self.space.outputs = re.findall(r"\w+", self._take().text)
            while self._next.kind != "stop":
                self._take()
        ending = self._block()
        if ending in ("else", "elseif"):
            raise ValueError(f"{ending} has no if")

    def _block(self) -> str:
        """Read statements up to the keyword that ends them, and return it."""
        while (token := self._take()).text not in ("", "else", "elseif", "return", *_ENDS):
            if token.text == "if":
                if self._if() == "return":
                    return "return"
            elif token.text == "define_constants":
                for columns in values.INDEX_FUNCTIONS.values():
                    self.space.variables |= {name: scalar(n) for name, n in columns.items()}
            elif token.kind != "stop" and token.text != ",":
                self._assignment(token)
                if self._next.kind != "stop" and self._next.text != ",":
                    raise ValueError(f"{quoted(self._take().text)} is not understood here")
        return token.text

    def _if(self) -> str:
        keyword, done = "if", False
        while keyword not in _ENDS:
            if keyword == "":
                raise ValueError("an if has no end")
            if not done and (keyword == "else" or self._condition()):
                keyword, done = self._block(), True
                if keyword == "return":
                    break
            else:
                keyword = self._skip_block()
        return keyword

    def _condition(self) -> bool:
        truth = numeric(self._expression())
        return bool(truth.size and truth.all())

    def _skip_block(self) -> str:
        blocks = brackets = 0
        while text := self._take().text:
            brackets += (text == "(") - (text == ")")
            if not brackets and not blocks and text in ("else", "elseif", *_ENDS):
                break
            blocks += 0 if brackets else (text in _BLOCKS) - (text in _ENDS)
        return text

    def _assignment(self, target: _Token) -> None:
        variables = self.space.variables
        if target.kind == "matrix" and self._accept("="):
            function = self._take().text
            names = re.findall(r"[\w~]+", target.text)
            numbers = list(values.INDEX_FUNCTIONS.get(function, {}).values())
            if len(names) > len(numbers):
                raise _not_run(function)
            variables |= {name: scalar(n) for name, n in zip(names, numbers, strict=False)}
        elif target.kind == "name" and self._accept("="):
            if self._next.text in _TOGGLES:
                self._toggle(target.text)
                return
            is_literal = self._next.kind == "matrix"
            variables[target.text] = self._expression()
            self.space.row_lines[target.text] = self._row_lines if is_literal else []
        elif target.text in variables and self._accept("("):
            matrix = numeric(variables[target.text]).astype(float)
            self._spend(matrix)
            where = self._index(matrix)
            self._expect("=")
            new, shape = numeric(self._expression()), matrix[where].shape
            if new.size != 1 and np.squeeze(new).shape != np.squeeze(matrix[where]).shape:
                raise ValueError("the two sides differ in size; rows are not added or deleted")
            matrix[where] = new.reshape(shape) if new.size != 1 else new
            variables[target.text] = matrix
            self.space.edit_lines.append(target.line)
        else:
            raise _not_run(target.text)

    def _toggle(self, case: str) -> None:
        """Record `mpc = toggle_dcline(mpc, 'on')` and its like in the field that MATPOWER sets."""
        extension = self._take().text.removeprefix("toggle_")
        for text in ("(", case, ","):
            self._expect(text)
        state = self._expression()
        self._expect(")")
        if not isinstance(state, str) or state.lower() not in ("on", "off"):
            raise ValueError(f"toggle_{extension} takes 'on' or 'off'")
        self.space.variables[f"{case}.userfcn.status.{extension}"] = scalar(state.lower() == "on")

    def _index(self, matrix: Matrix) -> tuple[Matrix, ...]:
        axes = []
        for size, closer in zip(matrix.shape, ",)", strict=True):
            self._sizes.append(size)
            index = np.ones((1, size), bool) if self._accept(":") else numeric(self._expression())
            self._sizes.pop()
            if not self._accept(closer):
                raise ValueError("only indices of the form (rows, columns) are read")
            axes.append(values.positions(index, size))
        if len(axes[0]) * len(axes[1]) > values.MAX_ELEMENTS:
            raise ValueError("the result is too large")
        return np.ix_(*axes)

    def _expression(self, level: int = 0) -> Value:
        left = self._operand()
        while (own := values.PRECEDENCE.get(self._next.text, -1)) >= level:
            symbol = self._take().text
            right = numeric(self._expression(own + 1))
            left = self._spend(values.combine(symbol, numeric(left), right))
        return left

    def _operand(self) -> Value:
        token = self._take()
        if token.text in ("-", "+", "~"):
            operand = numeric(self._expression(values.PRECEDENCE["^"]))
            return operand == 0 if token.text == "~" else operand * float(token.text + "1")
        value = self._primary(token)
        while self._accept("'"):
            value, self._row_lines = value if isinstance(value, list) else numeric(value).T, []
        return value

    def _primary(self, token: _Token) -> Value:
        kind, text, _ = token
        if kind == "number":
            return scalar(float(text))
        if kind == "string":
            return text[1:-1]
        if kind == "cells":
            return [string[1:-1] for string in re.findall(_STRING, text)]
        if kind == "matrix":
            return self._spend(self._matrix(token))
        if text == "(":
            value = self._expression()
            self._expect(")")
            return value
        if text in self.space.variables:
            value = self.space.variables[text]
            if self._accept("("):
                return self._spend(numeric(value)[self._index(numeric(value))])
            return value
        if text == "end" and self._sizes:
            return scalar(self._sizes[-1])
        if text in values.CONSTANTS:
            return scalar(values.CONSTANTS[text])
        if text in values.FUNCTIONS and self._next.text == "(":
            argument = numeric(self._primary(self._take())).astype(float)
            return self._spend(values.FUNCTIONS[text](argument))
        if text in ("[", "{"):
            raise ValueError(f"this {text} is never closed, or holds another")
        raise _not_run(text) if kind == "name" else ValueError(f"a value is missing at {text!r}")

    def _spend(self, matrix: Matrix) -> Matrix:
        self._charge(matrix.size)
        return matrix

    def _charge(self, work: int) -> None:
        self.space.work_left -= work
        if self.space.work_left < 0:
            raise ValueError("the statements up to here compute too much")

    def _matrix(self, token: _Token) -> Matrix:
        rows: list[list[float]] = []
        lines: list[int] = []
        self.line = token.line
        for text in token.text[1:-1].split("\n"):
            for part in text.split(";"):
                try:
                    row = list(map(float, part.replace(",", " ").split()))
                except ValueError:
                    row = self._computed_row(part)
                if rows and row and len(row) != len(rows[0]):
                    raise ValueError(f"this row has {len(row)} numbers, the first {len(rows[0])}")
                if row:
                    rows.append(row)
                    lines.append(self.line)
            self.line += 1 + text.count(_CONTINUED)
        self.line, self._row_lines = token.line, lines
        return np.array(rows, dtype=float) if rows else np.empty((0, 0))

    def _computed_row(self, text: str) -> list[float]:
        # In brackets, `1 - 2` is one value and `1 -2` are two.
        text = " ".join(text.split())
        text = re.sub(r" ?(\.?[*/^]|:) ?| ([-+]) |(\() | (\))", r"\1\2\3\4", text)
        row: list[float] = []
        for cell in re.findall(r"(?:\([^()]*+\)|[^\s,])+", text):
            reader = _Reader(cell, self.space, self.line)
            value = numeric(reader._expression())
            reader._expect("")
            if len(value) > 1 or len(row) + value.size > 10_000:
                raise ValueError("only numbers and short rows are read inside [ ]")
            row += value.ravel().tolist()
        return row


def _not_run(name: str) -> ValueError:
    return ValueError(
        f"{quoted(name)} is not known, and a case file is never run; "
        "load the case in MATLAB or Octave and write it out with savecase"
    )
