"""Reading the access file and its token files.

A fault in one place must neither undo a revocation in another, nor shut anybody else out. So each
table is taken on its own, and each key of a table.
"""

import hashlib
import os
import tomllib
from collections.abc import Iterator, Mapping
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple

from flexclear._shared.settings import bad_setting, checked_token, read_setting
from flexclear.faults import Fault, InvalidInputError
from flexclear_server.service.api.reloading import Reading

_MIN_TOKEN_LENGTH = 16
_PROOFS = ("token_file", "token_env", "certificate")
_NO_PROOF = ("", "")


class Role(StrEnum):
    CLEAR = "clear"
    READ = "read"
    CONTROL = "control"


class Caller(NamedTuple):
    name: str
    roles: frozenset[Role] = frozenset(Role)
    #: None for all. The empty id stands for studies.
    markets: frozenset[str] | None = None
    #: The key of its table that says how it is known, and that key's value.
    proof: tuple[str, str] = _NO_PROOF


#: By a certificate's name or a token's digest, so that the time of a look-up tells nothing of it.
Callers = Mapping[str | bytes, Caller]


def digest(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()


class AccessFile:
    def __init__(self, path: Path, mutual_tls: bool) -> None:
        self._path = path
        self._mutual_tls = mutual_tls
        self._parsed: tuple[bytes, dict[str, Any]] = (b"", {})

    def read(self, in_use: Callers | None) -> Reading[Callers]:
        last = {caller.name: caller for caller in (in_use or {}).values()}
        credentials = {caller.name: credential for credential, caller in (in_use or {}).items()}
        faults: list[Fault] = []
        try:
            listed = list(self._listed(last, faults))
        except InvalidInputError as error:
            listed, faults = list(last.values()), list(error.faults)
        if in_use is None and not (listed or faults):
            faults.append(self._not_only_tables())
        callers: dict[str | bytes, Caller] = {}
        for caller in listed:
            try:
                credential = self._credential(caller)
            except InvalidInputError as error:
                faults += [self._fault(caller.name, str(fault)) for fault in error.faults]
                unchanged = caller.name in last and last[caller.name].proof == caller.proof
                if not (unchanged and self._is_out_of_reach(caller)):
                    continue
                credential = credentials[caller.name]
            if other := callers.get(credential):
                faults.append(
                    self._fault(caller.name, f"has the same credential as {other.name!r}")
                )
            # Of two callers with one credential, the one that had it first keeps it.
            if not other or credentials.get(caller.name) == credential:
                callers[credential] = caller
        return callers, faults

    def _listed(self, last: Mapping[str, Caller], faults: list[Fault]) -> Iterator[Caller]:
        """The callers that the tables give. It adds what is wrong with them to `faults`."""
        document = self._document()
        tables = document.get("callers", {})
        if not isinstance(tables, dict):
            raise InvalidInputError([self._not_only_tables()])
        if document.keys() - {"callers"}:
            faults.append(self._not_only_tables())
        for name, table in tables.items():
            if not isinstance(table, dict):
                faults.append(self._fault(name, "must be a table"))
                continue
            problems = dict(self._problems(table))
            faults += [self._fault(name, problem) for problem in problems.values()]
            if not problems:
                yield Caller(name, _roles(table), _markets(table), _proof(table))
            elif (
                name in last and (left := _narrowed(last[name], table, problems)).proof != _NO_PROOF
            ):
                yield left

    def _document(self) -> dict[str, Any]:
        raw = read_setting("access_file", self._path)
        if raw != self._parsed[0]:
            try:
                self._parsed = raw, tomllib.loads(raw.decode("utf-8-sig"))
            except (tomllib.TOMLDecodeError, UnicodeError) as error:
                raise bad_setting("access_file", f"{self._path} is not TOML: {error}") from None
        return self._parsed[1]

    def _problems(self, table: dict[str, Any]) -> Iterator[tuple[str, str]]:
        """Each after the part of the table that it spoils."""
        if unknown := sorted(table.keys() - {*_PROOFS, "roles", "markets"}):
            yield "unknown", "; ".join(f"unknown key {key!r}" for key in unknown)
        proofs = [table[key] for key in _PROOFS if key in table]
        if len(proofs) != 1 or not isinstance(proofs[0], str) or "\0" in proofs[0]:
            yield "proof", f"needs exactly one of {', '.join(_PROOFS)}, as a string"
        elif "certificate" in table and not self._mutual_tls:
            yield "proof", "a certificate can be checked only with --tls-client-ca"
        if not _is_text_list(table.get("roles")) or not set(table["roles"]) <= set(Role):
            yield "roles", f"roles must list some of {', '.join(Role)}"
        if not _is_text_list(table.get("markets")):
            yield (
                "markets",
                'markets must list market ids, with "" for studies, or be ["*"] for all',
            )

    def _credential(self, caller: Caller) -> str | bytes:
        key, value = caller.proof
        if key == "certificate":
            return value
        if key == "token_file":
            raw = read_setting(key, self._path.parent / value)
        elif not (raw := os.environ.get(value, "").encode()):
            raise bad_setting(key, "the variable that it names is not set")
        if len(token := checked_token(key, raw)) < _MIN_TOKEN_LENGTH:
            raise bad_setting(key, f"a token needs at least {_MIN_TOKEN_LENGTH} characters")
        return digest(token)

    def _is_out_of_reach(self, caller: Caller) -> bool:
        """Whether its token file may be as it was. One that is deleted or overwritten is not."""
        if caller.proof[0] != "token_file":
            return False
        try:
            (self._path.parent / caller.proof[1]).read_bytes()
        except FileNotFoundError:
            return not self._path.exists()  # The whole volume may be away.
        except OSError:
            return True
        return False

    def _not_only_tables(self) -> Fault:
        return Fault("access_file", f"{self._path} must hold only tables [callers.NAME]")

    def _fault(self, name: str, problem: str) -> Fault:
        return Fault(f"{self._path}: callers.{name}", problem)


def _narrowed(last: Caller, table: dict[str, Any], problems: Mapping[str, str]) -> Caller:
    """What is left to a caller whose table is faulty. It can lose rights, but gain none."""

    def stays(part: str, *keys: str) -> bool:
        # A key that is absent has been taken away, unless it may be there misspelt.
        return part in problems and ("unknown" in problems or any(key in table for key in keys))

    roles = last.roles if stays("roles", "roles") else last.roles & _roles(table)
    markets = last.markets
    if not stays("markets", "markets") and (named := _markets(table)) is not None:
        markets = named if markets is None else markets & named
    proof = last.proof if stays("proof", *_PROOFS) else _proof(table)
    return Caller(last.name, roles, markets, proof)


def _roles(table: dict[str, Any]) -> frozenset[Role]:
    return frozenset(map(Role, table.get("roles", ())))


def _markets(table: dict[str, Any]) -> frozenset[str] | None:
    markets = frozenset(table.get("markets", ()))
    return None if "*" in markets else markets


def _proof(table: dict[str, Any]) -> tuple[str, str]:
    return next(((key, table[key]) for key in _PROOFS if key in table), _NO_PROOF)


def _is_text_list(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(each, str) for each in value)
