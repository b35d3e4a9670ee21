import json
import subprocess
import sys
from dataclasses import fields

import pytest
from typer.testing import CliRunner

from flexclear.formats import ImportOptions, to_json
from flexclear.samples import six_bus
from flexclear_cli import app
from flexclear_cli.flags import ImportFlags
from tests.formats.helpers import TRIANGLE, edited, written


def run(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments])


@pytest.fixture
def case(tmp_path):
    return written(tmp_path, "t.m", TRIANGLE)


def test_import_prints_the_request_alone_and_its_notes_apart(case):
    flags = "--ver-share 0.2 --mode co-optimize --policy fixed-participation --time-limit 5"
    result = run("import", case, *flags.split(), "--unserved-load-price", 900, "--market-id", "m")
    request = json.loads(result.stdout)
    assert (request["market_id"], len(request["case"]["vers"])) == ("m", 2)
    assert request["options"] == {
        "mode": "MODE_CO_OPTIMIZE",
        "policy": "POLICY_FIXED_PARTICIPATION",
        "time_limit_seconds": 5,
        "penalties": {"unserved_load_price": 900},
    }
    assert "note: Placed 2 made-up VERs" in result.stderr


@pytest.mark.parametrize("name", ["book.xlsx", "tables"])
def test_export_reads_back_and_spares_what_is_there(case, name):
    target = case.parent / name
    assert run("export", case, target).exit_code == 0
    assert run("import", target).stdout == run("import", case).stdout != ""
    assert run("export", case, target).exit_code == 2
    assert run("export", case, target, "--overwrite").exit_code == 0


def test_validate_lists_faults_of_reading_and_of_meaning_together(tmp_path):
    text = edited(
        to_json(six_bus()),
        ('"reactance_pu": 0.17', '"reactance_pu": "low"'),
        ('"id": "G3", "bus": "6"', '"id": "G3", "bus": "9", "\\u001b[2J": 1'),
    )
    result = run("validate", written(tmp_path, "r.json", text))
    assert (result.exit_code, result.stdout) == (2, "")
    assert [line.split(": ")[1] for line in result.stderr.splitlines()[:-1]] == [
        "case.lines[0].reactance_pu",
        "case.generators[2].'\\x1b[2J'",
        "case.generators[2].bus",
    ]


def test_validate_names_the_row_of_a_fault_of_meaning(case):
    folder = case.parent / "tables"
    run("export", case, folder)
    assert run("validate", folder).stdout.startswith("Valid. buses: 3, lines: 3, generators: 2")
    text = edited((folder / "lines.csv").read_text(), ("L2,20,70", "L2,20,71"), ("0.1,80", "x,80"))
    written(folder, "lines.csv", text)
    first, second, count = run("validate", folder).stderr.splitlines()
    assert "lines.csv, row 4, column reactance_pu" in first
    assert "lines.csv, row 3 (case.lines[1].to_bus)" in second and "'71'" in second
    assert count == "2 faults."


@pytest.mark.parametrize(
    ("rows", "fault"),
    [
        ("G2,0,1\nG2,1,0", "rows 2 to 3 (case.generators[0].online): generator 'G2': has 2 values"),
        ("G2,0,1\nG2,2,0", "row 3, column period: 'G2' has no row for period 1"),
        ("G2,0,1\nG2,1,\nG2,2,0", "row 3, column online: is blank"),
    ],
)
def test_a_broken_series_is_one_fault_in_its_own_table(case, rows, fault):
    folder = case.parent / "tables"
    run("export", case, folder, "--periods", 3)
    written(folder, "generators_by_period.csv", f"id,period,online\n{rows}")
    stderr = run("validate", folder, "--mark-vers", "G1").stderr
    (error,) = (line for line in stderr.splitlines() if line.startswith("error"))
    assert f"generators_by_period.csv, {fault}" in error


def test_every_import_option_is_a_flag():
    assert [f.name for f in fields(ImportFlags)] == [f.name for f in fields(ImportOptions)]


@pytest.mark.parametrize(
    ("modules", "barred"),
    [
        ("flexclear_cli.files", {"numpy", "pandas", "openpyxl"}),
        ("flexclear.formats, flexclear.tables", {"flexclear_server", "pyomo", "highspy", "pypsa"}),
    ],
)
def test_nothing_heavy_is_imported_early(modules, barred):
    code = f"import sys, {modules}; print(*sys.modules)"
    assert not barred & set(
        subprocess.check_output([sys.executable, "-c", code], text=True).split()
    )
