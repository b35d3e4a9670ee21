import gzip
import json
import pickle

import pytest
from google.protobuf import json_format

from flexclear.faults import InvalidInputError
from flexclear.formats import to_json
from flexclear.samples import six_bus
from tests.formats.helpers import faults, read, written
from tests.shared import needs_shared, read_shared, shared_cases


@needs_shared
def test_agrees_with_protobufs_own_parser():
    for path in shared_cases("features/*", "speed/day118-qp*"):
        assert read(path).request == read_shared(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_any_encoding_gzipped_or_not(tmp_path, encoding, pack):
    request = six_bus()
    request.case.name = "Zürich"
    text = json_format.MessageToJson(request, ensure_ascii=False)
    assert read(written(tmp_path, "r", pack(text.encode(encoding)))).request == request


def test_a_forgotten_reactance_is_noted_as_a_tie(tmp_path):
    document = json.loads(to_json(six_bus()))
    del document["case"]["lines"][0]["reactance_pu"]
    (note,) = read(written(tmp_path, "r.json", json.dumps(document))).notes
    assert note.startswith("No reactance") and note.endswith("1-2.")


def test_what_is_written_is_standard_json():
    assert json_format.Parse(to_json(six_bus()), type(six_bus())()) == six_bus()


def test_every_unknown_field_and_wrong_type_at_once(tmp_path):
    document = {
        "case": {
            "periods": 1.5,
            "start_time": 2020,
            "buses": [{"id": 1}, "2"],
            "lines": [{"limit": 5, "id": "a", "reactance_pu": True}],
            "loads": [{"id": "d", "demand_mw": 5}, {"id": "e", "demandMw": [1, "x", None]}],
        },
        "bids": {"energy_offers": [{"resource_id": "g", "cost": {"linaer": 1}}]},
        "options": {"mode": "fast", "commit_units": "yes"},
    }
    assert faults(written(tmp_path, "r.json", json.dumps(document))) == [
        "case.periods: must be a whole number within 32 bits, not 1.5",
        'case.start_time: must be a time with its zone, such as "2026-01-31T12:00:00Z", not 2020',
        "case.buses[0].id: must be text in quotes, not 1 (id 1)",
        "case.buses[1]: must be an object in { }, not '2'",
        "case.lines[0].limit: unknown field (id 'a'); did you mean limit_mw?",
        "case.lines[0].reactance_pu: must be a number, not true (id 'a')",
        "case.loads[0].demand_mw: must be a list in [ ], not 5 (id 'd')",
        "case.loads[1].demand_mw[1]: must be a number, not 'x' (id 'e')",
        "case.loads[1].demand_mw[2]: must be a number, not null (id 'e')",
        "bids.energy_offers[0].cost.linaer: unknown field (id 'g'); did you mean linear?",
        "options.mode: must be one of MODE_CO_OPTIMIZE, MODE_DISPATCH_ONLY, MODE_RANGE_SEARCH, "
        "MODE_RANGE_SEARCH_AT_BEST_COST, not 'fast'",
        "options.commit_units: must be true or false, not 'yes'",
    ]


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        ('{"market_id": "a", "marketId": "b"}', "market_id: given twice"),
        ('{"case": {\n  "name": }}', "r.json, line 2, column 11: not JSON: Expecting value"),
        ('{"market_id": "\\ud800"}', "market_id: must be text in quotes"),
        ("[]", "r.json: must hold one JSON object, not a list"),
        ("[" * 100_000, "r.json: is nested too deeply"),
        ("", "r.json: is empty"),
        (b"\x89PNG\0\0\1", "r.json: is not text"),
        (gzip.compress(b"{}")[:-6], "r.json: is a damaged gzip file"),
    ],
    ids=range(8),
)
def test_broken_files(tmp_path, content, fault):
    (found,) = faults(written(tmp_path, "r.json", content))
    assert found.startswith(fault)


@pytest.mark.parametrize("spelling", ["2020-07-15 14:00:00Z", "2020-07-15T16:00:00+0200"])
def test_usual_spellings_of_a_time_with_its_zone(tmp_path, spelling):
    path = written(tmp_path, "r.json", json.dumps({"case": {"start_time": spelling}}))
    assert read(path).request.case.start_time.ToJsonString() == "2020-07-15T14:00:00Z"


def test_a_missing_file(tmp_path):
    assert faults(tmp_path / "r.json") == ["r.json: cannot be read: No such file or directory"]


def test_the_size_limit_holds_before_and_after_gunzip(tmp_path):
    with (tmp_path / "big.json").open("wb") as file:
        file.truncate(64 * 2**20 + 1)
    assert faults(tmp_path / "big.json") == ["big.json: is larger than the limit of 64 MiB"]
    bomb = written(tmp_path, "r.json.gz", gzip.compress(b" " * 2**20) * 5000)
    assert faults(bomb) == ["r.json.gz: is larger than the limit of 64 MiB once gunzipped"]


def test_the_error_crosses_processes(tmp_path):
    with pytest.raises(InvalidInputError) as caught:
        read(written(tmp_path, "r.json", '{"x": 1}'))
    assert pickle.loads(pickle.dumps(caught.value)).faults == caught.value.faults
