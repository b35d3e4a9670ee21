"""The further formats that powerio reads, and the names given to those that are not read."""

import io
import json
import pickle
import zipfile

import pytest
from pytest import approx

from flexclear.formats import _saved_networks
from tests.formats.helpers import TRIANGLE, dispatch, faults, has_note, read, written

AUX = """\
DATA (Bus, [BusNum, BusName, BusNomVolt, AreaNum, BusSlack, Latitude, Longitude])
{
1 "A" 230 7 "YES" 40.1 -88.2
2 "B" 230 7 "NO" 40.2 -88.3
}
DATA (Gen, [BusNum, GenID, GenStatus, GenMWMax, GenMWMin])
{
1 "1" "Closed" 90 5
2 "1" "Open" 50 0
}
DATA (Load, [BusNum, LoadID, LoadStatus, LoadSMW])
{
2 "1" "Closed" 60
}
DATA (Branch, [BusNum, BusNum:1, LineCircuit, LineStatus, LineR, LineX, LineAMVA])
{
1 2 "1" "Closed" 0.01 0.1 70
}
"""


def zipped(*names):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name in names:
            archive.writestr(name, "")
    return content.getvalue()


@pytest.mark.parametrize(
    ("powerio_format", "name", "costs"),
    [
        ("psse-rawx", "t.rawx", False),
        ("powerworld", "t.aux", False),
        ("egret-json", "t.json", True),
        ("powermodels-json", "t.json", True),
    ],
)
def test_the_triangle_as_powerio_writes_it(tmp_path, powerio_format, name, costs):
    powerio = pytest.importorskip("powerio")
    text = powerio.emit(powerio.parse(written(tmp_path, "t.m", TRIANGLE)), powerio_format).text
    table = "id,cost_linear,cost_constant\nG10_1,10,5\nG20_1,30,"
    offers = None if costs else written(tmp_path, "offers.csv", table)
    imported = read(written(tmp_path, name, text), offers=offers)
    assert dispatch(imported.request).objective == approx(1905)
    assert has_note(imported, "ramp rates", "left out")


def test_a_powerworld_file_with_coordinates(tmp_path):
    pytest.importorskip("powerio")
    case = read(written(tmp_path, "t.aux", AUX)).request.case
    assert (case.buses[0].area, case.buses[0].x, case.buses[0].y) == ("7", -88.2, 40.1)
    assert [(unit.id, unit.min_mw, unit.max_mw) for unit in case.generators] == [("G1_1", 5, 90)]
    assert (case.loads[0].demand_mw, case.lines[0].limit_mw) == ([60], 70)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("uc.json", '{"time_periods": 1, "thermal_generators": {}}', "is a PGLib-UC instance"),
        ("go.json", json.dumps({"network": {}, "time_series_input": {}}), "is a GO Challenge 3"),
        ("result.json", '{"id": "c", "status": "STATUS_OPTIMAL"}', "is a clearing"),
        ("net.dat", pickle.dumps({}, 2), "is a Python pickle"),
        ("grid.sav", b"\0F\0u\0P\xd8\0" * 9, "is a binary saved case of PSS/E"),
        ("grid.PWB", bytes(range(256)), "is a binary PowerWorld case"),
        ("n.h5", b"\x89HDF\r\n\x1a\n", "is an HDF5 file"),
        ("n.nc", "text", "is no netCDF file"),
        ("eq.xml", '<?xml version="1.0"?>\n<rdf:RDF>', "is a CIM or CGMES model"),
        ("grid.zip", zipped("grid_EQ_1.xml"), "is a CIM or CGMES model"),
        ("ieee14.txt", "title\nBUS DATA FOLLOWS  14 ITEMS", "is in the IEEE Common Data Format"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 12 else "",
)
def test_a_file_of_another_kind_is_named_as_such(tmp_path, name, content, cause):
    (fault,) = faults(written(tmp_path, name, content))
    assert fault.startswith(f"{name}: {cause}")


def test_a_folder_of_another_kind_is_named_as_such(tmp_path):
    written(tmp_path, "grid_EQ.xml", "<rdf:RDF>")
    assert faults(tmp_path)[0].startswith("grid_EQ.xml: is a CIM or CGMES model")


@pytest.mark.parametrize(
    ("name", "content", "extra"),
    [
        ("t.raw", "0, 100, 33", "psse"),
        ("n.nc", b"\x89HDF\r\n\x1a\n", "pypsa"),
        ("n.json", '{"_module": "pandapower.auxiliary"}', "pandapower"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, content, extra):
    monkeypatch.setattr(_saved_networks, "find_spec", lambda _: None)
    assert (
        f"needs the extra {extra}; run: pip install" in faults(written(tmp_path, name, content))[0]
    )
