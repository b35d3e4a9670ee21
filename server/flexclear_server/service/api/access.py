"""Who is calling, and what they may do. A call is ended when it loses a right that it has used."""

import asyncio
import itertools
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import NamedTuple

import grpc
import structlog

from flexclear_server.service.api.access_file import AccessFile, Caller, Callers, Role, digest
from flexclear_server.service.api.authorities import Authorities
from flexclear_server.service.api.reloading import Reloaded
from flexclear_server.service.api.statuses import Context
from flexclear_server.service.errors import CallError
from flexclear_server.service.settings import Settings

__all__ = ["Access", "Rights", "Role"]


class Rights:
    """One call's caller. It remembers what the call has relied on."""

    def __init__(self, caller: Caller) -> None:
        self._caller = caller
        self._required: set[tuple[Role, str | None]] = set()
        self._lists_markets = False
        #: Why the call is being ended.
        self.loss: CallError | None = None

    @property
    def name(self) -> str:
        return self._caller.name

    @property
    def roles(self) -> frozenset[Role]:
        return self._caller.roles

    @property
    def markets(self) -> frozenset[str] | None:
        """None for all. A call that asks this relies on every one of them."""
        self._lists_markets = True
        return self._caller.markets

    def require(self, role: Role, market_id: str | None = None) -> None:
        if role not in self.roles:
            raise self._denial(f"lacks the role {role.value!r}")
        markets = self._caller.markets
        if markets is not None and not (markets if market_id is None else market_id in markets):
            what = {None: "any market", "": "studies"}.get(market_id, "this market")
            raise self._denial(f"has no access to {what}")
        self._required.add((role, market_id))

    def release(self) -> None:
        """The call no longer relies on what it has required so far."""
        self._required.clear()

    def renew(self, caller: Caller) -> None:
        """Raises if the call has relied on something that `caller` lacks."""
        before, self._caller = self._caller.markets, caller
        for required in list(self._required):
            self.require(*required)
        kept = caller.markets is None or (before is not None and before <= caller.markets)
        if self._lists_markets and not kept:
            raise self._denial("has lost a market")

    def _denial(self, reason: str) -> CallError:
        return CallError(grpc.StatusCode.PERMISSION_DENIED, f"caller {self.name!r} {reason}")


class _Peer(NamedTuple):
    """What a call has shown of its caller."""

    authorization: str | None
    #: What TLS has established, under gRPC's names.
    tls: Mapping[str, Sequence[bytes]]

    def names(self, *kinds: str) -> list[str]:
        return [name.decode(errors="replace") for kind in kinds for name in self.tls.get(kind, ())]


class Access:
    """Without an access file, whoever can connect has every role."""

    def __init__(self, settings: Settings, authorities: Authorities | None = None) -> None:
        self._authorities = authorities
        self._mutual_tls = settings.tls_client_ca is not None
        self._private: Callers | None = None
        if settings.private_token:
            self._private = {digest(settings.private_token): Caller("local")}
        self._file = settings.access_file and Reloaded[Callers](
            "callers", AccessFile(settings.access_file, self._mutual_tls).read
        )
        self._running: dict[asyncio.Timeout, tuple[_Peer, Rights]] = {}

    @property
    def callers(self) -> Callers | None:
        """None if the server takes anybody."""
        return self._file.value if self._file else self._private

    @property
    def streams_are_shared(self) -> bool:
        """Whether several callers that can be told apart may open streams."""
        if self.callers is None:
            return self._mutual_tls
        streaming = (
            each for each in self.callers.values() if each.roles & {Role.CONTROL, Role.READ}
        )
        return len(list(itertools.islice(streaming, 2))) > 1

    async def keep_fresh(self) -> None:
        files = (each for each in (self._file, self._authorities) if each)
        await asyncio.gather(*(each.keep_fresh(self._check_running) for each in files))

    @asynccontextmanager
    async def admit(self, context: Context) -> AsyncIterator[Rights]:
        """Around a call's work, which is cancelled wherever it waits if its rights are revoked."""
        headers = context.invocation_metadata() or ()
        authorization = next((str(value) for key, value in headers if key == "authorization"), None)
        tls = {kind: list(values) for kind, values in context.auth_context().items()}
        peer = _Peer(authorization, tls)
        rights = Rights(self._identify(peer))
        structlog.contextvars.bind_contextvars(caller=rights.name)
        scope = asyncio.timeout(None)
        try:
            async with scope:
                self._running[scope] = peer, rights
                yield rights
        except TimeoutError:
            if rights.loss is None:
                raise
            problem = f"{rights.loss}; the call was cut, and only what it had stored by then stays"
            raise CallError(rights.loss.code, problem) from None
        finally:
            self._running.pop(scope, None)

    def _check_running(self) -> None:
        for scope, (peer, rights) in list(self._running.items()):
            try:
                rights.renew(self._identify(peer))
            except CallError as error:
                rights.loss = error
                del self._running[scope]
                scope.reschedule(0)

    def _identify(self, peer: _Peer) -> Caller:
        chain = peer.names("x509_pem_cert", "x509_pem_cert_chain")
        if self._authorities and not self._authorities.still_trust("".join(chain)):
            raise _unknown("the authority of the client's certificate is no longer trusted here")
        if (callers := self.callers) is None:
            return Caller([*peer.names("x509_common_name"), "anyone"][0].replace("\0", ""))
        if peer.authorization is not None:
            scheme, _, token = peer.authorization.partition(" ")
            if scheme.lower() == "bearer" and (caller := callers.get(digest(token))):
                return caller
            raise _unknown("the token is not known here")
        for name in peer.names("x509_subject_alternative_name", "x509_common_name"):
            if caller := callers.get(name):
                return caller
        raise _unknown("this server needs a token or a client certificate that it knows")


def _unknown(problem: str) -> CallError:
    return CallError(grpc.StatusCode.UNAUTHENTICATED, problem)
