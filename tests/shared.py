"""Reference cases and the independent judge, which lie beside the checkout if anywhere."""

import gzip
import importlib.util
import json
from pathlib import Path

import pytest
from google.protobuf import json_format

from flexclear.v1.request_pb2 import ClearRequest

SHARED = Path(__file__).resolve().parents[2] / "shared"
needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the reference cases in ../shared are absent"
)


def shared_cases(*patterns):
    return sorted(path for pattern in patterns for path in (SHARED / "cases").glob(pattern))


def read_shared(path):
    raw = path.read_bytes()
    return json_format.Parse(gzip.decompress(raw) if path.suffix == ".gz" else raw, ClearRequest())


def judge(request, clearing, name=""):
    """The judge's findings; with a reference case's file name, its expected figures count too."""
    spec = importlib.util.spec_from_file_location("judge", SHARED / "check_clearing.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    asked, cleared = (
        json_format.MessageToDict(message, preserving_proto_field_name=True)
        for message in (request, clearing)
    )
    found = module.faults(asked, cleared)
    expected = json.loads(module.EXPECTED.read_text()).get(name.split(".json")[0])
    return found + (module.misses(expected, cleared) if expected and clearing.periods else [])
