"""The whole of flexclear, and its client alone, describe the same client."""

import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

from typer.testing import CliRunner

from flexclear_cli import app

ROOT = Path(__file__).resolve().parents[2]
WHOLE, CLIENT = (
    tomllib.loads((folder / "pyproject.toml").read_text("utf-8"))["project"]
    for folder in (ROOT, ROOT / "client")
)


def test_the_whole_has_the_clients_version_requirements_and_extras():
    extras = dict(CLIENT["optional-dependencies"])
    assert WHOLE["version"] == CLIENT["version"]
    assert {*CLIENT["dependencies"], *extras.pop("analysis")} <= set(WHOLE["dependencies"])
    for name, needs in extras.items():
        assert needs == ["flexclear-client[analysis]", *WHOLE["optional-dependencies"][name]]


def test_the_version_is_printed():
    assert CliRunner().invoke(app, ["--version"]).stdout == f"flexclear {version('flexclear')}\n"


def test_a_controller_needs_only_numpy_and_grpc():
    code = """
import sys
sys.modules.update(dict.fromkeys(["scipy", "pandas", "openpyxl", "dateutil", "flexclear_server"]))
from flexclear import *
from flexclear.v1 import policy_pb2
message = policy_pb2.Policy(
    generator_ids=["G"], generator_mw=[50], ver_ids=["wind"], scheduled_mw=[20], floor_mw=[10],
    ceiling_mw=[20], gain={"row_index": [0], "column_index": [0], "values": [1]},
)
print(Policy(message).redispatch([[15], [12]]).generator_mw.tolist())
Policy(message).gain
"""
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert ran.stdout == "[[55.0], [58.0]]\n"
    assert ran.stderr.endswith('pip install "flexclear-client[analysis]"\n')
