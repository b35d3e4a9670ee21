"""Standard error behind a buffer, so that a reader that stalls holds up nothing but the log."""

import faulthandler
import os
import select
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_BUFFER_BYTES = 4 * 2**20
_LONGEST_LINE_BYTES = 2**16
_LAST_LINES_SECONDS = 2

#: What a child process should have as its standard error; None if it may inherit ours.
for_children: int | None = None


class Buffer:
    """Passes lines on in a thread. When it is full it drops new ones, and later says how many."""

    def __init__(self, target: int, notice_of_loss: Callable[[int], str]) -> None:
        self._target = target
        self._notice_of_loss = notice_of_loss
        self._changed = threading.Condition()
        # A number stands for that many lines that were dropped in its place.
        self._lines = deque[bytes | int]()
        self._held_bytes = 0
        self._sources = 0
        threading.Thread(target=self._pass_on, name="stderr", daemon=True).start()

    def write(self, text: str) -> None:
        self._add(text.encode(errors="backslashreplace"))

    def pipe(self) -> int:
        """A file descriptor whose lines come here, until it is closed."""
        reading, writing = os.pipe()
        with self._changed:
            self._sources += 1
        threading.Thread(target=self._take_from, args=(reading,), daemon=True).start()
        return writing

    def wait_until_empty(self, seconds: float) -> bool:
        """Waits for the pipes' last lines too. Returns whether the reader has taken all so far."""
        with self._changed:
            self._changed.wait_for(lambda: not (self._sources or self._lines), seconds)
            return not self._lines

    def _take_from(self, descriptor: int) -> None:
        with os.fdopen(descriptor, "rb") as pipe:
            while line := pipe.readline(_LONGEST_LINE_BYTES):
                self._add(line.removesuffix(b"\n") + b"\n")
        with self._changed:
            self._sources -= 1
            self._changed.notify_all()

    def _add(self, line: bytes) -> None:
        with self._changed:
            if self._held_bytes < _BUFFER_BYTES:
                self._lines.append(line)
                self._held_bytes += len(line)
            elif isinstance(dropped := self._lines[-1], int):
                self._lines[-1] = dropped + 1
            else:
                self._lines.append(1)
            self._changed.notify_all()

    def _pass_on(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._lines)
                line = self._lines[0]
            self._write(self._notice_of_loss(line).encode() if isinstance(line, int) else line)
            with self._changed:
                self._lines.popleft()
                self._held_bytes -= 0 if isinstance(line, int) else len(line)
                self._changed.notify_all()

    def _write(self, line: bytes) -> None:
        with suppress(OSError):  # A full disk or a closed pipe costs only this line.
            while line:
                try:
                    line = line[os.write(self._target, line) :]
                except BlockingIOError:
                    select.select([], [self._target], [])


@contextmanager
def buffered(notice_of_loss: Callable[[int], str]) -> Iterator[Buffer]:
    """Sends all that this process, its libraries and its children write through one `Buffer`."""
    global for_children
    original = os.dup(2)
    buffer = Buffer(original, notice_of_loss)
    own, for_children = buffer.pipe(), buffer.pipe()
    # A library may write while it holds the GIL, without which the pipe is never emptied.
    os.set_blocking(own, False)
    _become_stderr(own)
    # A crash leaves no time to empty the pipe.
    faulthandler.enable(original)
    try:
        yield buffer
    finally:
        os.close(for_children)
        for_children = None
        _become_stderr(os.open(os.devnull, os.O_WRONLY))
        if buffer.wait_until_empty(_LAST_LINES_SECONDS):
            os.dup2(original, 2)


def _become_stderr(descriptor: int) -> None:
    os.dup2(descriptor, 2)
    os.close(descriptor)
