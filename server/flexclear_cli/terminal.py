"""Tables and progress in a terminal. Whatever came from a user is shown as plain text."""

import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from rich.cells import cell_len, set_cell_size
from rich.console import Console
from rich.progress import MofNCompleteColumn, TaskID, TimeRemainingColumn
from rich.progress import Progress as Bars
from rich.table import Column, Table
from rich.text import Text

from flexclear.v1.clearing_pb2 import Progress
from flexclear_cli.inputs import _printable
from flexclear_cli.report.listing import Listing

# Into a file or a pipe, progress is a line now and then.
_SOLVE_LOG_SECONDS = 2
_STEPS_LOG_SECONDS = 10
# Rich measures every cell many times over, which takes minutes for a large network.
_MOST_RICH_ROWS = 200
_LEAST_PROSE_WIDTH = 24


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Rich would exit with status 1, which here says that a clearing is not secure."""
        raise BrokenPipeError


def console(*, stderr: bool = False) -> Console:
    return _Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def plain(text: str, style: str = "") -> Text:
    return Text(_printable(text), style)


def print_facts(out: Console, facts: Iterable[tuple[str, str]]) -> None:
    grid = Table.grid(Column(style="dim"), Column(overflow="fold"), padding=(0, 2))
    for name, value in facts:
        grid.add_row(name, plain(value))
    out.print(grid)


def print_listing(out: Console, listing: Listing, most_rows: int | None = None) -> None:
    """Nothing is cut off: text with spaces wraps, and else a row runs over the edge."""
    if not listing.rows:
        return
    rows = [[_printable(cell) for cell in row] for row in listing.top(most_rows)]
    heads = [[_printable(line) for line in name.split("\n")] for name in listing.header]
    widths = [
        max(map(cell_len, (*head, *(row[at] for row in rows)))) for at, head in enumerate(heads)
    ]
    numeric = listing.numeric
    out.print()
    out.print(plain(listing.title, "bold cyan"))
    prose = [not numeric[at] and any(" " in row[at] for row in rows) for at in range(len(heads))]
    least = sum(min(w, _LEAST_PROSE_WIDTH) if p else w for w, p in zip(widths, prose, strict=True))
    gaps = 2 * (len(heads) - 1)
    if least + gaps <= out.width < sum(widths) + gaps and len(rows) <= _MOST_RICH_ROWS:
        _print_wrapped(out, heads, rows, numeric, prose)
    else:
        _print_aligned(out, heads, rows, numeric, widths)
    if note := f"{listing.omission(most_rows)} {listing.note}".strip():
        out.print(plain(note, "dim"))


def _print_wrapped(
    out: Console,
    heads: list[list[str]],
    rows: list[list[str]],
    numeric: list[bool],
    prose: list[bool],
) -> None:
    table = Table(box=None, pad_edge=False)
    for head, is_number, wraps in zip(heads, numeric, prose, strict=True):
        table.add_column(
            "\n".join(head),
            justify="right" if is_number else "left",
            no_wrap=not wraps,
            overflow="fold",
        )
    for row in rows:
        table.add_row(*row)
    out.print(table)


def _print_aligned(
    out: Console,
    heads: list[list[str]],
    rows: list[list[str]],
    numeric: list[bool],
    widths: list[int],
) -> None:
    def line(cells: Iterable[str]) -> str:
        columns = zip(cells, widths, numeric, strict=True)
        padded = (c.rjust(w) if right else set_cell_size(c, w) for c, w, right in columns)
        return "  ".join(padded).rstrip()

    for level in range(max(map(len, heads))):
        titles = (head[level] if level < len(head) else "" for head in heads)
        out.out(line(titles), style="bold")
    out.out("\n".join(map(line, rows)))


@contextmanager
def solve_progress() -> Iterator[Callable[[Progress], None]]:
    """A callback for `Client.clear` that reports on standard error."""
    err = console(stderr=True)
    if err.is_terminal:
        with err.status("starting") as status:
            yield lambda progress: status.update(plain(_in_words(progress)))
        return
    # A log needs no line for a quick solve, or for a request that is then refused.
    last_seconds = 0.0

    def log(progress: Progress) -> None:
        nonlocal last_seconds
        if progress.elapsed_seconds - last_seconds >= _SOLVE_LOG_SECONDS:
            last_seconds = progress.elapsed_seconds
            err.out(_printable(_in_words(progress)))

    yield log


def _in_words(progress: Progress) -> str:
    parts = [f"{progress.elapsed_seconds:.1f} s: {progress.stage}"]
    if progress.round:
        parts.append(f"round {progress.round}")
    if progress.HasField("cost"):
        parts.append(f"objective {progress.cost:,.2f}")
    if progress.HasField("bound"):
        parts.append(f"bound {progress.bound:,.2f}")
    if progress.secure:
        parts.append("secure")
    return ", ".join(parts)


@contextmanager
def step_progress() -> Iterator[Callable[[str, int, int], None]]:
    """A callback for any thread: a task's name, how many steps it has done, and of how many."""
    err, lock = console(stderr=True), threading.Lock()
    columns = (*Bars.get_default_columns()[:2], MofNCompleteColumn(), TimeRemainingColumn())
    bars = Bars(*columns, console=err, transient=True, redirect_stdout=False)
    # Pulses while the server starts.
    waiting = [bars.add_task("starting", total=None)]
    tasks: dict[str, TaskID] = {}
    logged_at: dict[str, float] = {}

    def draw(name: str, done: int, total: int) -> None:
        with lock:
            if waiting:
                bars.remove_task(waiting.pop())
            if name not in tasks:
                tasks[name] = bars.add_task(name, total=total, completed=done)
        bars.update(tasks[name], completed=done)

    def log(name: str, done: int, total: int) -> None:
        if done == total or time.monotonic() - logged_at.get(name, -math.inf) >= _STEPS_LOG_SECONDS:
            logged_at[name] = time.monotonic()
            err.out(f"{name}: {done:,} of {total:,}")

    if err.is_terminal:
        with bars:
            yield draw
    else:
        yield log
