"""The commands that run a server and ask how it is."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

from flexclear.faults import Fault, InvalidInputError
from flexclear_cli.connection import CALL_FAILED, Connection, flag
from flexclear_cli.inputs import with_inputs
from flexclear_server.service.settings import Settings

app = typer.Typer()

_main = partial(flag, "Service")
_load = partial(flag, "Load")
_access = partial(flag, "Access")
_watching = partial(flag, "Monitoring")


@dataclass(frozen=True)
class ServeFlags:
    """`Settings`, field for field."""

    listen: Annotated[str, _main("listen", "HOST:PORT", "Port 0 takes a free one.")] = (
        Settings.listen
    )
    store: Annotated[str, _main("store", "URL", "SQLite or postgresql+psycopg://…")] = (
        Settings.store
    )
    retain_days: Annotated[
        float | None, _main("retain-days", "DAYS", "Then delete clearings that are not in force.")
    ] = None
    workers: Annotated[int, _main("workers", "N", "Solver processes.")] = Settings.workers
    threads: Annotated[
        int | None, _main("threads", "N", "For each solve. Default and most: cores per worker.")
    ] = None
    cluster: Annotated[
        str | None, _main("cluster", "ADDRESS", "Solve on this Dask scheduler instead.")
    ] = None
    queue_size: Annotated[
        int, _load("queue-size", "N", "Markets that may wait, and as many studies.")
    ] = Settings.queue_size
    solve_limit_seconds: Annotated[
        float, _load("solve-limit-seconds", "SECONDS", "No request gets longer.")
    ] = Settings.solve_limit_seconds
    worker_memory_mib: Annotated[
        int | None, _load("worker-memory-mib", "MIB", "Stop a solve whose worker holds more.")
    ] = None
    max_streams: Annotated[int, _load("max-streams", "N", "Watchers and re-dispatch streams.")] = (
        Settings.max_streams
    )
    policy_cache_mib: Annotated[
        int, _load("policy-cache-mib", "MIB", "For policies asked for by clearing or period.")
    ] = Settings.policy_cache_mib
    drain_seconds: Annotated[
        float, _load("drain-seconds", "SECONDS", "How long SIGTERM waits for solves.")
    ] = Settings.drain_seconds
    # Variables of their own, since a client on the same machine has other files.
    tls_cert: Annotated[
        Path | None, _access("tls-cert", "PEM", "The server's certificate.", "SERVE_TLS_CERT")
    ] = None
    tls_key: Annotated[Path | None, _access("tls-key", "PEM", "Its key.", "SERVE_TLS_KEY")] = None
    tls_client_ca: Annotated[
        Path | None,
        _access("tls-client-ca", "PEM", "Require certificates from it.", "SERVE_TLS_CLIENT_CA"),
    ] = None
    access_file: Annotated[
        Path | None, _access("access-file", "TOML", "Callers with their roles and markets.")
    ] = None
    allow_insecure: Annotated[
        bool,
        _access(
            "allow-insecure", None, "Listen beyond loopback unprotected.", "SERVE_ALLOW_INSECURE"
        ),
    ] = False
    metrics_listen: Annotated[
        str | None, _watching("metrics-listen", "HOST:PORT", "Serve Prometheus metrics here.")
    ] = None
    allow_public_metrics: Annotated[
        bool, _watching("allow-public-metrics", None, "Serve them beyond loopback.")
    ] = False


@app.command()
@with_inputs
def serve(
    flags: ServeFlags,
    log_level: Annotated[
        Literal["info", "warning", "error"],
        _watching("log-level", "NAME", "info, warning or error."),
    ] = "info",
) -> None:
    """Run the service until SIGTERM or Ctrl-C."""
    import asyncio

    from flexclear_server.service import logs, server

    try:
        with logs.configured(log_level):
            asyncio.run(server.serve(Settings(**vars(flags))))
    except InvalidInputError as error:
        raise InvalidInputError(map(_by_flag, error.faults)) from None


@app.command()
@with_inputs
def health(connection: Connection) -> None:
    """Exit with status 0 if a server can clear markets, else with 1."""
    with connection.client() as client:
        healthy = client.is_healthy()
    typer.echo("serving" if healthy else "not serving: see the server's log")
    raise typer.Exit(0 if healthy else CALL_FAILED)


def _by_flag(fault: Fault) -> Fault:
    if fault.field not in ServeFlags.__dataclass_fields__:
        return fault
    return Fault("--" + fault.field.replace("_", "-"), fault.description)
