"""Who is calling, and what they may do."""

import hashlib
import itertools
import os
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Any

import grpc
import structlog

from flexclear._shared.settings import bad_setting, checked_token, read_setting
from flexclear.faults import Fault, InvalidInputError
from flexclear_server.service.api.statuses import Context
from flexclear_server.service.errors import CallError, refuse
from flexclear_server.service.settings import Settings

_MIN_TOKEN_LENGTH = 16
_PROOFS = ("token_file", "token_env", "certificate")


class Role(StrEnum):
    CLEAR = "clear"
    READ = "read"
    CONTROL = "control"


@dataclass(frozen=True)
class Caller:
    name: str
    roles: frozenset[Role] = frozenset(Role)
    #: None for all. The empty id stands for studies.
    markets: frozenset[str] | None = None

    def require(self, role: Role, market_id: str | None = None) -> None:
        if role not in self.roles:
            reason = f"lacks the role {role.value!r}"
        elif market_id is not None and not self.covers(market_id):
            reason = "has no access to " + ("this market" if market_id else "studies")
        else:
            return
        raise CallError(grpc.StatusCode.PERMISSION_DENIED, f"caller {self.name!r} {reason}")

    def covers(self, market_id: str) -> bool:
        return self.markets is None or market_id in self.markets


class Access:
    """Without an access file, whoever can connect has every role."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        #: Grows whenever the callers change.
        self.version = 0
        # By digest, so that the time of a look-up tells nothing of a token.
        self._by_token: dict[bytes, Caller] = {}
        self._by_certificate: dict[str, Caller] = {}
        self._mutual_tls = settings.tls_client_ca is not None
        if settings.private_token:
            self._by_token[_digest(settings.private_token)] = Caller("local")
        if settings.access_file:
            self._read(settings.access_file)

    @property
    def streams_are_shared(self) -> bool:
        """Whether several callers that can be told apart may open streams."""
        callers = [*self._by_token.values(), *self._by_certificate.values()]
        streaming = (caller for caller in callers if caller.roles & {Role.CONTROL, Role.READ})
        return len(list(itertools.islice(streaming, 2))) > 1 if callers else self._mutual_tls

    def reload(self) -> bool:
        """Reads the files again, and returns whether they changed. A fault changes nothing."""
        fresh = Access(self._settings)
        if (fresh._by_token, fresh._by_certificate) == (self._by_token, self._by_certificate):
            return False
        self._by_token, self._by_certificate = fresh._by_token, fresh._by_certificate
        self.version += 1
        return True

    def caller(self, context: Context) -> Caller:
        caller = self._identify(context)
        structlog.contextvars.bind_contextvars(caller=caller.name)
        return caller

    def _identify(self, context: Context) -> Caller:
        if not (self._settings.access_file or self._settings.private_token):
            common_names = context.auth_context().get("x509_common_name", ())
            common_name = next(iter(common_names), b"anyone").decode(errors="replace")
            return Caller(common_name.replace("\0", ""))
        for key, value in context.invocation_metadata() or ():
            if key == "authorization":
                scheme, _, token = str(value).partition(" ")
                if scheme.lower() == "bearer" and (caller := self._by_token.get(_digest(token))):
                    return caller
                raise CallError(grpc.StatusCode.UNAUTHENTICATED, "the token is not known here")
        names = context.auth_context()
        for kind in ("x509_subject_alternative_name", "x509_common_name"):
            for name in names.get(kind, ()):
                if caller := self._by_certificate.get(name.decode(errors="replace")):
                    return caller
        problem = "this server needs a token or a client certificate that it knows"
        raise CallError(grpc.StatusCode.UNAUTHENTICATED, problem)

    def _read(self, path: Path) -> None:
        try:
            document = tomllib.loads(read_setting("access_file", path).decode("utf-8-sig"))
        except (tomllib.TOMLDecodeError, UnicodeError) as error:
            raise bad_setting("access_file", f"{path} is not TOML: {error}") from None
        entries = document.get("callers")
        if set(document) != {"callers"} or not isinstance(entries, dict) or not entries:
            raise bad_setting("access_file", f"{path} must hold only tables [callers.NAME]")
        faults = []
        for name, entry in entries.items():
            problems = list(self._problems(entry))
            try:
                problems = problems or self._add(name, entry, path.parent)
            except InvalidInputError as error:
                problems = list(map(str, error.faults))
            faults += [Fault(f"{path}: callers.{name}", problem) for problem in problems]
        refuse(faults)

    def _problems(self, entry: Any) -> Iterator[str]:
        if not isinstance(entry, dict):
            yield "must be a table"
            return
        for key in entry.keys() - {*_PROOFS, "roles", "markets"}:
            yield f"unknown key {key!r}"
        proofs = [entry[key] for key in _PROOFS if key in entry]
        if len(proofs) != 1 or not isinstance(proofs[0], str):
            yield f"needs exactly one of {', '.join(_PROOFS)}, as a string"
        if "certificate" in entry and not self._mutual_tls:
            yield "a certificate can be checked only with --tls-client-ca"
        if not _is_text_list(entry.get("roles")) or not set(entry["roles"]) <= set(Role):
            yield f"roles must list some of {', '.join(Role)}"
        if not _is_text_list(entry.get("markets")):
            yield 'markets must list market ids, with "" for studies, or be ["*"] for all'

    def _add(self, name: str, entry: dict[str, Any], folder: Path) -> list[str]:
        markets = None if "*" in entry["markets"] else frozenset(entry["markets"])
        caller = Caller(name, frozenset(map(Role, entry["roles"])), markets)
        if "certificate" in entry:
            known = self._by_certificate.setdefault(entry["certificate"], caller)
        else:
            if "token_file" in entry:
                raw = read_setting("token_file", folder / entry["token_file"])
            elif not (raw := os.environ.get(entry["token_env"], "").encode()):
                return ["the variable named by token_env is not set"]
            if len(token := checked_token("token", raw)) < _MIN_TOKEN_LENGTH:
                return [f"a token needs at least {_MIN_TOKEN_LENGTH} characters"]
            known = self._by_token.setdefault(_digest(token), caller)
        return [] if known is caller else [f"has the same credential as {known.name!r}"]


def _is_text_list(value: object) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, str) for v in value)


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()
