"""A reader of the log that stalls."""

import json
import os
import subprocess
import sys

import flexclear
from flexclear_server.service import stderr
from tests.service.harness import PATIENCE_SECONDS, Server, environment, eventually, scripted


class Unread(Server):
    """Its log is read only until it listens."""

    def _read_log(self, pipe):
        while not self.events("listening"):
            self.lines.append(pipe.readline().decode())


def test_a_server_goes_on_and_stops_in_order(tmp_path):
    server = Unread(tmp_path).start()
    try:
        # The log gets the engine's whole error, which fills the pipe and the buffer.
        server.client.clear(scripted(**{"raise": "x" * 5 * 2**20}))
        clearing = server.client.clear(scripted("north"))
        with flexclear.Controller(server.client, "north") as controller:
            assert controller.wait_for_policy(PATIENCE_SECONDS).clearing_id == clearing.id
        server.process.terminate()
        assert server.process.wait(PATIENCE_SECONDS) == 0
    finally:
        server.close()
        server.process.stderr.close()


def test_no_writer_waits_for_the_reader():
    script = """
import ctypes, logging, subprocess, sys, warnings
from flexclear_server.service import logs, stderr
with logs.configured("info"):
    line = b"x" * 999 + b"\\n"
    for number in range(300):
        ctypes.PyDLL(None).write(2, line, len(line))  # As a library that holds the GIL.
        warnings.warn(f"{number} {line}")
        logging.warning(line)
    child = [sys.executable, "-c", "import sys; print('y' * 300_000, file=sys.stderr)"]
    subprocess.run(child, stderr=stderr.for_children, check=True)
    print("done", flush=True)
    input()
"""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", script], env=environment(), **pipes) as process:
        assert process.stdout.readline() == b"done\n"
        lines = process.communicate(b"\n", PATIENCE_SECONDS)[1].splitlines()
    assert len([json.loads(line) for line in lines if line.startswith(b"{")]) == 300
    assert sum(len(line) for line in lines if line.startswith(b"y")) == 300_000


def test_lines_that_do_not_fit_are_counted_in_their_place(monkeypatch):
    monkeypatch.setattr(stderr, "_BUFFER_BYTES", 10_000)
    reading, writing = os.pipe()
    buffer = stderr.Buffer(writing, lambda count: f"lost {count}\n")
    for number in range(2_000):
        buffer.write(f"{number:999}\n")
    with os.fdopen(reading) as pipe:
        expected = losses = 0
        while expected < 2_000:
            *lost, number = pipe.readline().split()
            assert lost or int(number) == expected
            expected, losses = expected + (int(number) if lost else 1), losses + len(lost)
        eventually(lambda: buffer.wait_until_empty(1))
        buffer.write("the next\n")
        assert (expected, pipe.readline()) == (2_000, "the next\n") and losses
    os.close(writing)
