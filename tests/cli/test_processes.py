"""What only a real process shows: start-up, pipes and code pages."""

import json
import subprocess
import sys

from flexclear.formats import write_request
from flexclear.samples import six_bus
from tests.service.harness import FLEXCLEAR, environment


def test_help_loads_nothing_heavy():
    script = (
        "import sys\nfrom flexclear_cli import app\n"
        "for command in ([], ['demo'], ['clear'], ['compare'], ['sweep'], ['replay'], ['get']):\n"
        "    app([*command, '--help'], standalone_mode=False)\n"
        "print(*sys.modules, file=sys.stderr)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    heavy = {"numpy", "scipy", "pandas", "grpc", "pyomo", "plotly", "sqlalchemy", "google.protobuf"}
    assert done.stdout.count(b"Usage") == 7
    assert not heavy & set(done.stderr.decode().split())


def test_the_demo_follows_the_wind_within_limits(run):
    result = run("demo")
    rows = [" ".join(line.split()) for line in result.stdout.splitlines() if line.endswith("held")]
    assert result.exit_code == 0 and len(rows) == 7
    assert "both at floor 1.00 2.00 0.00 160.88 76.12 10.00 100.00 held" in rows
    assert rows[-1].startswith("a gust beyond 29.50 17.00 4.50")


def test_a_narrow_code_page_and_a_closed_pipe_spoil_neither_report_nor_exit_status(tmp_path):
    request = six_bus()
    request.case.loads[0].id = "Łódź"
    # Enough output to fill the pipe.
    request.case.periods = 30
    write_request(request, tmp_path / "six.json")
    command = [*FLEXCLEAR, "clear", "six.json", "--all", "--report", "out.html"]
    variables = environment(PYTHONIOENCODING="ascii")
    with subprocess.Popen(command, cwd=tmp_path, env=variables, stdout=subprocess.PIPE) as process:
        assert any(line.startswith(rb"\u0141") for line in process.stdout)
        process.stdout.close()
    assert process.returncode == 0 and (tmp_path / "out.html").exists()


def test_progress_is_drawn_on_a_terminal_and_keeps_off_standard_output(run, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    result = run("compare six.json --csv")
    assert "starting" in result.stderr and "4/4" in result.stderr
    assert result.stdout.startswith("policy,status,") and "\x1b" not in result.stdout
    assert json.loads(run("clear six.json --json").stdout)["status"] == "STATUS_OPTIMAL"
