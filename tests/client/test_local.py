"""`flexclear.local`, from a user's own script."""

import subprocess
import sys

import psutil
import pytest

import flexclear
from tests.service.harness import environment, eventually, fails_with, is_gone

SCRIPT = """
import sys

import flexclear
from flexclear.samples import six_bus

with flexclear.local(workers=int(sys.argv[1])) as client:
    print(round(client.clear(six_bus()).objective), client._connection.addresses[0], flush=True)
    input()
"""


@pytest.mark.parametrize(("killed", "workers"), [(False, 2), (True, 1)])
def test_a_script_without_a_main_guard_clears_and_leaves_nothing_behind(tmp_path, killed, workers):
    (tmp_path / "study.py").write_text(SCRIPT)
    (tmp_path / "temporary").mkdir()
    with psutil.Popen(
        [sys.executable, "study.py", str(workers)],
        cwd=tmp_path,
        env=environment(TMPDIR=str(tmp_path / "temporary")),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as script:
        objective, address = script.stdout.readline().split()
        helpers = script.children(recursive=True)
        assert (objective, len(helpers)) == ("2805", 1 + workers)
        with flexclear.Client(address) as stranger, fails_with("UNAUTHENTICATED"):
            list(stranger.list_clearings())
        if killed:
            script.kill()
        assert script.communicate("\n") == ("", "")
    eventually(lambda: all(map(is_gone, helpers)))
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["study.py", "temporary"]


def test_bad_settings_come_back_as_faults():
    with (
        pytest.raises(flexclear.InvalidInputError, match=r"workers: is 0.*\nthreads: is 0"),
        flexclear.local(workers=0, threads=0),
    ):
        pass
