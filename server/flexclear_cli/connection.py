"""The flags with which a command reaches a server.

@app.command()
@with_inputs
def clear(source: Source, connection: Connection) -> None:
    with connection.client_or_local() as client:
        ...
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import flexclear
from flexclear.faults import Fault, InvalidInputError
from flexclear_cli.inputs import BAD_INPUT, _printable

if TYPE_CHECKING:
    from flexclear import Client

CALL_FAILED = 1


def flag(panel: str, name: str, metavar: str | None, text: str, variable: str = "") -> Any:
    """An option that the variable FLEXCLEAR_<NAME> can set as well."""
    envvar = "FLEXCLEAR_" + (variable or name.upper().replace("-", "_"))
    return typer.Option(
        f"--{name}", metavar=metavar, help=text, envvar=envvar, rich_help_panel=panel
    )


@dataclass(frozen=True)
class Connection:
    server: Annotated[
        str | None, flag("Server", "server", "HOST:PORT", "A server, or replicas with commas.")
    ] = None
    tls: Annotated[bool, flag("Server", "tls", None, "Use TLS with the system's authorities.")] = (
        False
    )
    tls_ca: Annotated[
        Path | None, flag("Server", "tls-ca", "PEM", "Use TLS, and trust this authority.")
    ] = None
    tls_cert: Annotated[
        Path | None, flag("Server", "tls-cert", "PEM", "This client's certificate.")
    ] = None
    tls_key: Annotated[Path | None, flag("Server", "tls-key", "PEM", "Its key.")] = None
    token_file: Annotated[
        Path | None, flag("Server", "token-file", "FILE", "A token; or set FLEXCLEAR_TOKEN.")
    ] = None
    allow_insecure: Annotated[
        bool, flag("Server", "allow-insecure", None, "Send the token unencrypted beyond loopback.")
    ] = False

    @contextmanager
    def client(self) -> Iterator["Client"]:
        """A client of `--server`, by default of `flexclear serve` on this machine."""
        settings = {name: value for name, value in vars(self).items() if name != "server"}
        token = flexclear.Credentials.from_environment().token
        credentials = flexclear.Credentials(token=token, **settings)
        with _exit_on_failure(), flexclear.Client(self.server, credentials) as client:
            yield client

    @contextmanager
    def client_or_local(
        self, workers: int = 1, cluster: str | None = None, threads: int | None = None
    ) -> Iterator["Client"]:
        """A client of `--server`, or else of a private server on these workers or cluster."""
        if self.server and cluster:
            problem = "not with --server, which solves on its own workers or cluster"
            raise InvalidInputError([Fault("--cluster", problem)])
        if self.server and threads is not None:
            problem = "not with --server, whose solves have the threads that it was started with"
            raise InvalidInputError([Fault("--threads", problem)])
        chosen = (
            self.client()
            if self.server
            else flexclear.local(workers=workers, cluster=cluster, threads=threads)
        )
        with _exit_on_failure(), chosen as client:
            yield client


@contextmanager
def _exit_on_failure() -> Iterator[None]:
    try:
        yield
    except flexclear.ServiceError as error:
        typer.echo(f"error: {_printable(str(error))}", err=True)
        if error.code.name == "UNAVAILABLE":
            typer.echo("Check that the server is running, --server and the TLS flags.", err=True)
        callers_fault = error.code.name in ("NOT_FOUND", "UNAUTHENTICATED", "PERMISSION_DENIED")
        raise typer.Exit(BAD_INPUT if callers_fault else CALL_FAILED) from None
