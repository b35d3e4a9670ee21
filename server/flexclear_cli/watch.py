"""The command that shows a market live."""

import queue
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import flexclear
from flexclear_cli.connection import Connection
from flexclear_cli.inputs import _printable, with_inputs

if TYPE_CHECKING:
    from rich.console import Console

    from flexclear import Controller
    from flexclear_cli.telemetry import Sample

app = typer.Typer()

_REFRESH_SECONDS = 0.1


@app.command()
@with_inputs
def watch(
    market_id: Annotated[str, typer.Argument(metavar="MARKET_ID", show_default=False)],
    connection: Connection,
    telemetry: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Show the set points for each line of this file, or of standard input for -: "
            "CSV under a header of VER and zone ids, or JSON objects of MW by id.",
        ),
    ] = None,
    follow: Annotated[
        bool, typer.Option(help="At the end of the telemetry file, wait for more lines.")
    ] = True,
) -> None:
    """Show a market's policy live, until Ctrl-C. Into a pipe, print a line for each change."""
    from rich.console import Console

    from flexclear_cli.telemetry import read_samples

    console = Console(markup=False, emoji=False, highlight=False)
    arrivals = _Arrivals(read_samples(telemetry, follow=follow) if telemetry else None)
    with (
        suppress(KeyboardInterrupt),
        connection.client() as client,
        flexclear.Controller(client, market_id) as controller,
    ):
        with suppress(TimeoutError):
            controller.wait_for_policy(2)
        if console.is_terminal:
            _show(controller, arrivals, console)
        else:
            _log(controller, arrivals)


class _Arrivals:
    """Reads telemetry in a thread, so that the display goes on while a pipe is silent."""

    def __init__(self, samples: "Iterator[Sample] | None") -> None:
        self._queue: queue.Queue[Sample] = queue.Queue(1000)
        self._ended = False
        self._error: Exception | None = None
        if samples:
            threading.Thread(target=self._read, args=(samples,), daemon=True).start()

    def _read(self, samples: "Iterator[Sample]") -> None:
        try:
            for sample in samples:
                self._queue.put(sample)
        except Exception as error:
            self._error = error
        self._ended = True

    def batches(self, controller: "Controller") -> "Iterator[list[Sample]]":
        """At each refresh, the new samples. They wait while there is no policy to answer them."""
        while not (self._ended and self._queue.empty()):
            waiting = self._queue.qsize() if controller.policy else 0
            yield [self._queue.get() for _ in range(waiting)]
            time.sleep(_REFRESH_SECONDS)
            with suppress(TimeoutError):
                controller.wait_for_policy(0)  # Raises if a server that came up late refuses us.
        if self._error:
            raise self._error


def _show(controller: "Controller", arrivals: _Arrivals, console: "Console") -> None:
    from rich.live import Live

    from flexclear_cli.watch_screen import screen

    sample, arrived_at = None, 0.0
    with Live(console=console, auto_refresh=False) as live:
        for batch in arrivals.batches(controller):
            if batch:
                sample, arrived_at = batch[-1], time.monotonic()
            age_seconds = time.monotonic() - arrived_at
            live.update(screen(controller, sample, age_seconds, console.height), refresh=True)


def _log(controller: "Controller", arrivals: _Arrivals) -> None:
    from flexclear_cli.watch_screen import answer_to, set_points_line, state

    last = None
    for batch in arrivals.batches(controller):
        now = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"
        if (text := state(controller)[0]) != last:
            typer.echo(f"{now} {text}")
            last = text
        for sample in batch:
            for fault in sample.faults:
                typer.echo(f"warning: {_printable(str(fault))}", err=True)
            typer.echo(f"{now} {set_points_line(sample, answer_to(sample, controller))}")
