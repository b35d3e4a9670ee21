import json
import re
from pathlib import Path

import pytest
from google.protobuf import json_format

from flexclear.samples import six_bus
from flexclear.v1.clearing_pb2 import STATUS_OPTIMAL, Clearing, Progress
from flexclear.v1.takeover_pb2 import Takeover
from flexclear_cli.showing import Showing
from flexclear_cli.terminal import solve_progress
from flexclear_server import engine
from tests import small_markets as markets
from tests.featured_market import featured


def squeezed(result):
    return " ".join(result.stdout.split())


def test_tables_show_awards_prices_and_reasons(run):
    result = run("clear six.json")
    assert result.exit_code == 0
    assert result.stdout.startswith("OPTIMAL")
    for row in (
        "VER1 1.00 16.00 25.00 15.00 9.00",
        "G1 136.88 148.88 160.88",
        "4 14.88 14.44 0.44",
    ):
        assert row in squeezed(result)
    assert "What bounds each range" in result.stdout and "Payments" not in result.stdout


def test_json_is_one_whole_clearing_and_nothing_else_even_beside_files(run):
    result = run("clear six.json --json --report out.html --tables out.xlsx --worst-line 1-4")
    clearing = json_format.Parse(result.stdout, Clearing())
    assert (result.exit_code, clearing.status) == (0, STATUS_OPTIMAL)
    assert clearing.periods[0].worst_cases[0].line_id == "1-4"
    assert Path("out.xlsx").exists() and Path("out.html").read_text("utf-8").startswith("<!doctype")


def test_outages_storage_and_commitment_are_in_the_tables(run):
    text = squeezed(run("clear six.json", request=markets.day()))
    assert "start-ups cost 50.00 $" in text
    assert re.search(r"on in periods peaker [0-2]", text)
    assert "Outages left out line from to 6-7 6 7" in text
    assert re.search(r"after an outage .*? out:1-2 1-4 1 4 [\d.]+ 110.00 110.00", text)
    assert re.search(r"Storage .*? battery .*? Stored energy .*? battery", text)


def test_portfolios_zones_links_interfaces_and_reserves_are_in_the_tables(run):
    text = squeezed(run("clear six.json --all --worst-line north", request=featured()))
    for pattern in (
        r"Portfolio ranges .*? P 2 10.00 26.00 46.00 16.00 20.00",
        r"Load zones .*? Z 147.00 150.00 154.00 3.00 4.00",
        r"Range prices.*? portfolio P [\d.]+ .*? zone Z [\d.]+",
        r"Reserve products .*? spin up 4.00 4.00 0.00 1.00 Who holds .*? spin G1 4.00 4.00",
        r"Lines .*? forward reverse .*? 4-5 4 5 ([\d.]+ ){3}60.00 10.00",
        r"Interfaces .*? north ([\d.]+ ){3}105.00",
        r"DC links link .*? cable 1 5 0.00 5.00 5.00 0.10",
        r"worst cases .*? line north zone Z 1",
        r"Gain .*? G\d zone Z rises \d",
        r"Settlement .*? portfolios .*? load zones .*? DC links .*? reserve products 0.00 -4.00",
    ):
        assert re.search(pattern, text), pattern


def test_what_the_status_does_not_show_is_printed_under_it(capsys):
    request = six_bus()
    request.case.periods = 2
    clearing = engine.clear(request)
    clearing.warnings[:], clearing.ties_broken = ["G1 cannot ramp to it."], False
    clearing.first_period.relative_gap, clearing.first_period.prices_final = 0.01, False
    clearing.periods[1].largest_gain, clearing.periods[1].gain_cap_price = 12, 3
    clearing.takeover.state = Takeover.STATE_PENDING
    clearing.takeover.start_time.FromJsonString("2062-01-01T00:00:00Z")
    Showing().print_tables(request, clearing)
    text = " ".join(capsys.readouterr().out.split())
    for words in (
        "Warning: G1 cannot ramp to it.",
        "in force not yet, from 2062-01-01 00:00:00 UTC",
        "period 0 gap 1.0000%, prices not final",
        "ties not all broken",
        "12.00 MW for each MW of a deviation (period 1); raising the cap would save up to 3.00",
    ):
        assert words in text


@pytest.mark.parametrize(
    ("flags", "periods"),
    [("", "0"), ("--period 2", "2"), ("--all", "012"), ("--all --period 1", "1")],
)
def test_periods_in_detail(run, flags, periods):
    request = six_bus()
    request.case.periods = 3
    result = run("clear six.json", flags, request=request)
    assert "".join(re.findall(r"^Period (\d)", result.stdout, re.MULTILINE)) == periods
    assert ("Payments" in result.stdout) == ("--all" in flags)


@pytest.mark.parametrize(
    ("market", "verdict", "table"),
    [
        (markets.infeasible, "INFEASIBLE", "Conflicts"),
        (markets.relaxed, "RELAXED", "Relaxed limits"),
    ],
)
def test_a_clearing_that_is_not_secure_exits_with_1_and_names_the_limit(
    run, market, verdict, table
):
    result = run("clear six.json --report out.html", request=market())
    assert result.exit_code == 1 and result.stdout.startswith(verdict)
    assert f"{table} period MW limit 0 27.49 line 1-4 needs 27.5 MW more" in squeezed(result)
    assert Path("out.html").exists()


def test_a_long_table_shows_what_matters_and_says_so(run):
    request = six_bus()
    for number in range(30):
        request.case.buses.add(id=f"spur{number}")
        request.case.lines.add(
            id=f"s{number}", from_bus="4", to_bus=f"spur{number}", reactance_pu=1
        )
    text = squeezed(run("clear six.json", request=request))
    assert "$/MW 1-4 " in text and "12 of 37, the most loaded first." in text
    assert "s29" in run("clear six.json --all", request=request).stdout


def test_ids_stay_text(run):
    result = run("clear six.json --all", request=markets.odd_ids())
    assert "\x1b" not in result.stdout
    for name in markets.ODD_IDS.values():
        assert name.replace("\x1b", r"\x1b").replace("\n", r"\n") in result.stdout


def test_a_log_gets_the_progress_of_a_long_solve_now_and_then(capsys):
    with solve_progress() as on_progress:
        for seconds in (0.0, 2.5, 3.0, 5.0):
            on_progress(Progress(elapsed_seconds=seconds, stage="clearing"))
    assert capsys.readouterr().err == "2.5 s: clearing\n5.0 s: clearing\n"


def test_every_fault_of_a_request_is_listed(run):
    request = six_bus()
    request.case.generators[0].min_mw, request.case.loads[1].bus = 500, "nowhere"
    result = run("clear six.json --json", request=request)
    assert (result.exit_code, result.stdout) == (2, "")
    assert re.search(r"generators\[0\].*G1.*\n.*loads\[1\].*nowhere.*\n2 faults", result.stderr)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("absent.json", "absent.json"),
        ("six.json --period 1", "--period: is 1, not 0 to 0"),
        ("six.json --json --all", "--json"),
        ("six.json --report out.pdf", "must end in .html"),
        ("six.json --report absent/out.html", "cannot be written"),
        ("six.json --tables six.json", "--tables"),
        (". --tables .", "is an input"),
        ("six.json --mode fast", "--mode"),
    ],
)
def test_bad_input_exits_with_2_before_any_solve(run, asked_for, arguments, words):
    result = run("clear", arguments)
    assert (result.exit_code, result.stdout, asked_for) == (2, "", [])
    assert words in result.stderr


def test_threads_go_to_the_private_server(run, asked_for):
    assert run("clear six.json --threads 1").exit_code == 0
    assert asked_for[0]["threads"] == 1


def test_a_fault_that_the_server_finds_exits_with_2(run):
    result = run("clear six.json --worst-unit G9")
    assert result.exit_code == 2 and "G9" in result.stderr


def test_get_shows_a_stored_clearing_as_clear_did(run):
    cleared = run("clear six.json --report cleared.html")
    clearing_id = re.search(r"clearing +(\S+)", cleared.stdout)[1]
    assert run("get", clearing_id, "--report stored.html").stdout == cleared.stdout
    assert Path("stored.html").read_bytes() == Path("cleared.html").read_bytes()
    assert json.loads(run("get", clearing_id, "--request").stdout)["case"]["name"] == "six-bus"
    assert run("get", clearing_id, "--request --all").exit_code == 2
    assert run("get absent").exit_code == 2


@pytest.mark.parametrize(("limit_mw", "exit_code"), [(50, 1), (500, 0)])
def test_every_command_calls_ignored_limits_secure_only_if_they_hold(run, limit_mw, exit_code):
    request = six_bus()
    for line in request.case.lines:
        line.limit_mw = limit_mw
    cleared = run("clear six.json --ignore-line-limits --json", request=request)
    clearing = json_format.Parse(cleared.stdout, Clearing())
    assert (clearing.status, clearing.secure) == (STATUS_OPTIMAL, not exit_code)
    results = [cleared, run(f"get {clearing.id}")]
    for study in (
        "compare six.json --samples 5",
        "sweep six.json --vary up-bid --from 4 --to 5 --steps 2",
    ):
        results.append(run(f"{study} --ignore-line-limits", request=request))
    assert [result.exit_code for result in results] == [exit_code] * 4
    for result in results[1:]:
        assert ("not secure" in squeezed(result)) == bool(exit_code)
