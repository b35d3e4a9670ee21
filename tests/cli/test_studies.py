import io
from pathlib import Path

import pandas as pd
import pytest

from flexclear.samples import six_bus
from tests import small_markets as markets

SWEEP = "sweep six.json --vary up-bid --from 4 --to 7"
REPLAY = "replay six.json --actuals wind.csv"


def frame(result):
    return pd.read_csv(io.StringIO(result.stdout))


@pytest.fixture
def wind(tmp_path):
    rows = ["time,VER1,VER2", "2030-01-13 06:00,16,10", "2030-01-13 06:30,29,10"]
    (tmp_path / "wind.csv").write_text("\n".join(rows))


def test_compare_states_its_sampling_and_shows_progress(run):
    result = run("compare six.json --samples 500 --report out.html")
    text = " ".join(result.stdout.split())
    assert result.exit_code == 0
    assert "range up, MW 0.00 23.00 23.00 23.00" in text
    assert "500 draws" in text and "triangle" in text
    assert "policies: 4 of 4" in result.stderr and Path("out.html").exists()


def test_a_study_with_a_clearing_that_is_not_secure_exits_with_1(run):
    result = run("compare six.json --report out.html", request=markets.infeasible())
    assert result.exit_code == 1
    assert "Not optimal" in result.stdout and "line 1-4 needs" in result.stdout


def test_sweep_prints_csv_or_tables(run):
    found = frame(run(SWEEP, "--steps 2 --id VER1 --show-ver VER1 --csv"))
    assert list(found["up_bid"]) == [4, 7]
    assert list(found["up_mw:VER1"]) == pytest.approx([4, 16])
    result = run("sweep six.json --vary ramp-scale --from 0 --to 0.3 --steps 4 --show-ver VER2")
    assert "VER VER2" in result.stdout and "\n0.1 " in result.stdout


def test_replay_compares_policies_and_resumes(run, wind):
    found = frame(run(REPLAY, "--csv --checkpoint progress.jsonl --policies surrogate"))
    assert list(found["curtailed_mwh"]) == pytest.approx([2])
    result = run(REPLAY, "--checkpoint progress.jsonl --report out.html")
    assert result.exit_code == 0
    assert "curtailed, MWh 6.50 2.00 2.00 2.00" in " ".join(result.stdout.split())
    assert "lifted: 0 of 1" in result.stderr and "surrogate: 0 of 1" not in result.stderr
    assert "Penalties in $/MWh" in result.stderr and Path("out.html").exists()


def test_the_flags_for_portfolios_and_zones_reach_each_study(run, tmp_path):
    flags = "--portfolios 1 --load-band 0.01"
    text = " ".join(run("compare six.json --samples 50", flags).stdout.split())
    assert "alone" in text and "expected beyond bands" in text
    found = frame(run(SWEEP, flags, "--steps 2 --show-ver P1 --show-ver system --csv"))
    assert list(found["up_mw:system"]) == pytest.approx([2.5, 2.5])
    assert list(found["up_mw:P1"]) == pytest.approx(list(found["up_mw"]))
    rows = ["time,VER1,VER2,system", "2030-01-13 06:00,16,10,252", "2030-01-13 06:30,16,10,253.5"]
    (tmp_path / "wind.csv").write_text("\n".join(rows))
    found = frame(run(REPLAY, flags, "--csv --report out.html")).set_index("policy")
    assert list(found.loc[["surrogate", "plants-alone"], "beyond_band_mwh"]) == [0.5, 0.5]


def test_a_replay_may_have_a_load_zone_and_no_ver(run, tmp_path):
    request = six_bus()
    request.case.ClearField("vers")
    request.bids.ClearField("flexibility_bids")
    request.options.ignore_line_limits = True
    (tmp_path / "wind.csv").write_text("time,system\n2030-01-13 06:00,252\n2030-01-13 06:30,249")
    result = run(
        REPLAY, "--load-band 0.01 --policies lifted --csv --report out.html", request=request
    )
    assert list(frame(result)["moved_mwh"]) == pytest.approx([1.5])


def test_a_replay_with_an_uncleared_interval_exits_with_1(run, wind):
    request = six_bus()
    request.case.generators[0].initial_mw = 0
    result = run(REPLAY, "--csv --report out.html", request=request)
    assert result.exit_code == 1 and list(frame(result)["uncleared_intervals"]) == [1] * 4
    request.case.generators[2].commitment.startup_cost = 1
    result = run(REPLAY, "--commit-units", request=request)
    assert result.exit_code == 1 and "no units could be chosen at interval 0" in result.stderr


@pytest.mark.parametrize(("command", "most"), [("compare six.json", 4), (SWEEP, 11), (REPLAY, 4)])
def test_workers_and_cluster_reach_the_server(run, wind, asked_for, command, most):
    assert run(command, "--workers 64 --threads 2").exit_code == 0
    assert run(command, "--cluster tcp://127.0.0.1:8786").exit_code == 0
    assert asked_for[0] == {"workers": most, "cluster": None, "threads": 2}
    assert asked_for[1]["cluster"] == "tcp://127.0.0.1:8786"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("compare six.json --policy lifted", "--policy"),
        ("compare six.json --market-id north", "--market-id"),
        ("compare six.json --workers 2 --cluster tcp://127.0.0.1:8786", "--workers"),
        (
            f"{SWEEP} --id G1 --show-ver G2",
            "--id: the case has no VER or portfolio 'G1'\nerror: --show-ver",
        ),
        ("sweep six.json --vary ramp-scale --from -1 --to 1", "--from, --to"),
        ("sweep six.json --vary up-bid --from 0 --to inf", "finite"),
        ("replay six.json", "--actuals"),
        ("replay six.json --actuals absent.csv", "absent.csv"),
        (f"{REPLAY} --policies surrogate,best", "'best'"),
        (f"{REPLAY} --uncertain-load", "--uncertain-load: not with --actuals"),
        (f"{REPLAY} --periods 2", "needs rows from"),
        (f"{REPLAY} --checkpoint wind.csv", "no checkpoint"),
        (f"{REPLAY} --checkpoint absent/progress.jsonl", "cannot be used"),
    ],
)
def test_bad_input_exits_with_2_before_any_solve(run, wind, asked_for, arguments, words):
    result = run(arguments)
    assert (result.exit_code, result.stdout, asked_for) == (2, "", [])
    assert words in result.stderr


def test_a_replay_needs_a_ver_or_a_load_zone(run, wind):
    request = six_bus()
    request.case.ClearField("vers")
    request.bids.ClearField("flexibility_bids")
    result = run(REPLAY, request=request)
    assert result.exit_code == 2 and "case.vers" in result.stderr
