"""`make lint` and `make proto-check` fail on the faults that they are there for."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


def run(tool, *arguments, **options):
    command = [Path(sys.executable).with_name(tool), *arguments]
    return subprocess.run(command, capture_output=True, text=True, **options)


def test_buf_finds_a_changed_field_and_a_badly_named_message(tmp_path):
    proto = shutil.copytree(ROOT / "proto", tmp_path / "proto")
    policy = proto / "flexclear/v1/policy.proto"
    text = policy.read_text("utf-8").replace("bool secure = 10;", "bool secure = 99;")
    policy.write_text(text + "message bad_name {}\n", "utf-8")
    released = ROOT / "tests/release/0.1.0/messages.binpb"
    breaking = run("buf", "breaking", proto, "--against", released)
    assert breaking.returncode and 'field "10" with name "secure"' in breaking.stdout
    lint = run("buf", "lint", proto)
    assert lint.returncode and "bad_name" in lint.stdout


BREACHES = {
    "flexclear/samples.py": "flexclear_server.market",
    "flexclear/faults.py": "highspy",
    "flexclear_server/arrays.py": "flexclear._policy",
    "flexclear_server/market/curves.py": "flexclear_server.intake",
    "flexclear_server/engine/model/energy.py": "flexclear_server.engine.results",
    "flexclear_server/service/settings.py": "flexclear_cli",
}


@pytest.fixture(scope="module")
def layering(tmp_path_factory):
    """The check's result on a copy of the source with all those imports added."""
    copy = tmp_path_factory.mktemp("source")
    for folder in ("client", "server"):
        skip = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / folder, copy, ignore=skip, dirs_exist_ok=True)
    for file, module in BREACHES.items():
        with (copy / file).open("a") as source:
            source.write(f"import {module}\n")
    return run("lint-imports", "--no-cache", ROOT / "pyproject.toml", cwd=copy)


@pytest.mark.parametrize(("file", "module"), BREACHES.items())
def test_an_import_against_the_layers_is_found(layering, file, module):
    importer = file.removesuffix(".py").replace("/", ".")
    assert layering.returncode and f"{importer} -> {module} " in " ".join(layering.stdout.split())
