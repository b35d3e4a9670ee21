"""The command that shows a market live."""

import time
from contextlib import suppress
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Any

import typer

import flexclear
from flexclear_server.cli.connection import Connection
from flexclear_server.cli.inputs import _printable, with_inputs

if TYPE_CHECKING:
    from rich.console import Console, RenderableType

    from flexclear import Controller, Policy

app = typer.Typer()

_REFRESH_SECONDS = 0.1
_STALE_SECONDS = 3
_LINES_BESIDE_ROWS = 9


@app.command()
@with_inputs
def watch(
    market_id: Annotated[str, typer.Argument(metavar="MARKET_ID", show_default=False)],
    connection: Connection,
) -> None:
    """Show a market's policy live, until Ctrl-C. Into a pipe, print a line for each change."""
    from rich.console import Console

    console = Console(markup=False, emoji=False, highlight=False)
    with (
        suppress(KeyboardInterrupt),
        connection.client() as client,
        flexclear.Controller(client, market_id) as controller,
    ):
        with suppress(TimeoutError):
            controller.wait_for_policy(2)
        (_show if console.is_terminal else _log)(controller, console)


def _show(controller: "Controller", console: "Console") -> None:
    from rich.live import Live

    with Live(console=console, auto_refresh=False) as live:
        while True:
            rows = max(console.height - _LINES_BESIDE_ROWS, 3)
            live.update(_screen(controller, rows), refresh=True)
            _pause(controller)


def _log(controller: "Controller", _: "Console") -> None:
    last = None
    while True:
        if (state := _state(controller, controller.policy)[0]) != last:
            typer.echo(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {state}")
            last = state
        _pause(controller)


def _pause(controller: "Controller") -> None:
    time.sleep(_REFRESH_SECONDS)
    with suppress(TimeoutError):
        controller.wait_for_policy(0)  # Raises if a server that came up late refuses us.


def _state(controller: "Controller", policy: "Policy | None") -> tuple[str, str]:
    """The market's state in words, and a colour for it."""
    if policy is None:
        cause = f": {controller.error}" if controller.error else ""
        return _printable(f"waiting for a policy{cause}"), "yellow"
    warnings = {
        "RELAXED: it passes limits": not policy.secure,
        "EXPIRED": policy.expired,
        "STALE: no word from a server and its store": controller.stale_seconds > _STALE_SECONDS,
    }
    verdict = ", ".join(text for text, applies in warnings.items() if applies)
    until = f" until {policy.end_time:%Y-%m-%d %H:%M:%S} UTC" if policy.end_time else ""
    text = f"clearing {policy.clearing_id}, period {policy.period}{until}: {verdict or 'secure'}"
    return text, "bold red" if verdict else "green"


def _screen(controller: "Controller", rows: int) -> "RenderableType":
    from rich.columns import Columns
    from rich.console import Group
    from rich.text import Text

    policy = controller.policy
    headline = Text(*_state(controller, policy))
    if policy is None:
        return headline
    moves_mw = policy.surrogate
    return Group(
        Text(_printable(f"Market {policy.market_id}"), "bold"),
        headline,
        Text(f"confirmed {controller.stale_seconds:.0f} s ago\n", "dim"),
        Columns(
            [
                _table(
                    "VER",
                    policy.ver_ids,
                    rows,
                    floor=policy.floor_mw,
                    schedule=policy.scheduled_mw,
                    ceiling=policy.ceiling_mw,
                ),
                _table(
                    "unit",
                    policy.generator_ids,
                    rows,
                    lowest=policy.generator_mw - _largest_sum(-moves_mw),
                    schedule=policy.generator_mw,
                    highest=policy.generator_mw + _largest_sum(moves_mw),
                ),
            ],
            padding=(0, 3),
        ),
    )


def _largest_sum(moves_mw: Any) -> Any:
    """Each unit's largest rise: a VER is below its schedule or above it, never both."""
    vers = moves_mw.shape[1] // 2
    return moves_mw[:, :vers].maximum(moves_mw[:, vers:]).maximum(0).sum(axis=1)


def _table(kind: str, ids: tuple[str, ...], rows: int, **columns_mw: Any) -> "RenderableType":
    from rich.table import Column, Table

    heads = (Column(name, justify="right") for name in columns_mw)
    table = Table(f"{kind}, MW", *heads, box=None, pad_edge=False)
    for row, name in enumerate(ids[:rows]):
        table.add_row(_printable(name), *(f"{mw[row]:,.1f}" for mw in columns_mw.values()))
    table.add_row(
        f"all {len(ids):,}", *(f"{mw.sum():,.1f}" for mw in columns_mw.values()), style="dim"
    )
    return table
