"""`flexclear watch`, with and without telemetry."""

import math
import os
from pathlib import Path
from types import SimpleNamespace

import pytest
from rich.console import Console

import flexclear
from flexclear.samples import six_bus
from flexclear_cli.telemetry import Sample, read_samples
from flexclear_cli.watch_screen import answer_to, screen, set_points_line
from tests.client.test_aggregate_law import POLICY

CONTROLLER = SimpleNamespace(policy=POLICY, redispatch=POLICY.redispatch, stale_seconds=0)


def read(path, content):
    path.write_bytes(content)
    return list(read_samples(path, follow=False))


def drawn(controller, sample):
    """The words of each line of the screen, by its first."""
    console = Console(width=60, record=True)
    console.print(screen(controller, sample, 0, height=40))
    lines = map(str.split, console.export_text().splitlines())
    return {words[0]: words[1:] for words in lines if words}


@pytest.mark.parametrize(
    "content",
    [
        b"time,a,b\n12:00,1.5,2\n",
        b'\xef\xbb\xbf"Timestamp", "a", "b",\r\n\r\n12:00, 1.5, 2,',
        b"# from SCADA\rTime;a;b\r12:00;1,5;2\r",
        "time\ta\tb\r\n12:00\t1.5\t2\r\n".encode("utf-16"),
        b'{"time": "12:00", "a": 1.5, "b": 2}\n',
    ],
)
def test_telemetry_is_read_as_it_is_commonly_written(tmp_path, content):
    [sample] = read(tmp_path / "t", content)
    assert (sample.time, sample.mw, sample.faults) == ("12:00", {"a": 1.5, "b": 2}, [])


def test_a_bad_line_is_named_and_counts_as_missing(tmp_path):
    word, short, cut, gap, good = read(tmp_path / "t", b'a,b\ncalm,2\n1\n{"a": 1\n,2\n1,2\n')
    assert math.isnan(word.mw["a"]) and word.mw["b"] == 2
    assert str(*word.faults).endswith("t, line 2: 'a' is 'calm', which is not a number")
    assert short.mw == cut.mw == {} and short.faults and cut.faults
    assert math.isnan(gap.mw["a"]) and not gap.faults and good.mw == {"a": 1, "b": 2}


def test_a_file_is_followed_by_whole_lines_and_across_a_rotation(tmp_path):
    path = tmp_path / "t"
    path.write_text("a\n1\n2")
    samples = read_samples(path, follow=True)
    assert next(samples).mw == {"a": 1}
    with path.open("a") as file:
        file.write("5\n")
    assert next(samples).mw == {"a": 25}
    path.rename(tmp_path / "old")
    path.write_text("b\n3\n")
    assert next(samples).mw == {"b": 3}


def test_a_pipe_ends_with_its_writer():
    reading, writing = os.pipe()
    os.write(writing, b"a\n1\n")
    os.close(writing)
    assert [each.mw for each in read_samples(Path(f"/dev/fd/{reading}"), follow=True)] == [{"a": 1}]
    os.close(reading)


@pytest.mark.parametrize(
    ("mw", "verdict"),
    [
        ({"a": 20, "sun": 20, "b": 30, "city": 245}, "secure; curtailed sun | G=100.000 H=47.000"),
        ({"a": 20, "sun": 10, "b": 30}, "NOT SECURE; missing city |"),
        ({"a": 8, "sun": 10, "b": 36, "city": 240, "x": 1}, "NOT SECURE; unknown x; below floor a"),
        (
            {"a": 20, "sun": 10, "b": 30, "zone:city": 250},
            "NOT SECURE; beyond band city; unbalanced +3.000 MW | G=100.000 H=50.000 K=37.000",
        ),
    ],
)
def test_each_answer_carries_its_flags(mw, verdict):
    sample = Sample(7, mw)
    assert set_points_line(sample, answer_to(sample, CONTROLLER)).startswith(f"line 7: {verdict}")


def test_the_screen_shows_measurements_beside_their_ranges():
    rows = drawn(CONTROLLER, Sample(2, {"b": 90, "a": 19, "city": 245}))
    assert rows["b"] == ["20.0", "30.0", "42.0", "90.0", "40.0"]
    assert rows["sun"][3:] == ["missing", "missing"]
    assert rows["wind"] == ["40.0", "50.0", "59.0", "59.0"]
    assert rows["city"] == ["236.0", "240.0", "247.0", "245.0"]
    assert rows["G"][-1] == "91.0"


@pytest.fixture
def cleared(private_client):
    request = six_bus()
    request.market_id = "watched"
    return private_client.clear(request).periods[0]


def test_the_screen_shows_the_ranges_that_were_cleared(private_client, cleared):
    with flexclear.Controller(private_client, "watched") as controller:
        controller.wait_for_policy(30)
        rows = drawn(controller, None)
    for unit in cleared.generators:
        expected_mw = [unit.lowest_mw, unit.mw, unit.highest_mw]
        assert list(map(float, rows[unit.id])) == pytest.approx(expected_mw, abs=0.051)


def test_the_command_prints_set_points_for_each_line(run, cleared):
    Path("wind.csv").write_text("VER1,VER2\n12,11\n12,calm\n")
    result = run("watch watched --telemetry wind.csv --no-follow")
    state, good, bad = result.stdout.splitlines()
    assert result.exit_code == 0 and state.endswith("period 0: secure")
    verdict, set_points = good.split(" | ")
    assert verdict.endswith("line 2: secure") and "line 3: NOT SECURE; missing VER2" in bad
    total_mw = sum(float(word.partition("=")[2]) for word in set_points.split())
    assert total_mw == pytest.approx(250, abs=0.01)
    assert "wind.csv, line 3: 'VER2' is 'calm'" in result.stderr


@pytest.mark.parametrize(
    ("content", "problem"),
    [(None, "wind.csv: cannot be read"), ("a,a\n", "line 1: the header names 'a' twice")],
)
def test_telemetry_that_cannot_be_read_at_all_is_refused(run, cleared, content, problem):
    if content:
        Path("wind.csv").write_text(content)
    result = run("watch watched --telemetry wind.csv")
    assert result.exit_code == 2 and problem in result.stderr
