"""PyPSA's tables as people edit and save them. One read takes long, so each test has many edits."""

import pytest
from pytest import approx

from tests.formats.helpers import dispatch, faults, has_note, read, written

pytest.importorskip("pypsa")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

TIMES = [f"2031-05-02 {hour:02}:00:00" for hour in (6, 7, 8)]
PLAIN = {
    "buses.csv": "name\n1",
    "generators.csv": "name,bus,p_nom,marginal_cost\nsun,1,80,0\noil,1,inf,70",
    "loads.csv": "name,bus\n042,1",
    "snapshots.csv": ",snapshot,objective\n" + "".join(f"{n},{t},1\n" for n, t in enumerate(TIMES)),
    "generators-p_max_pu.csv": ",sun\n0,0.25\n1,0.5\n2,1",
    "loads-p_set.csv": ",042\n0,1250.5\n1,60\n2,30",
}


@pytest.fixture
def folder(tmp_path):
    """The plain tables, with others in their place. None leaves one out."""

    def write(tables):
        for name, text in (PLAIN | tables).items():
            if text is not None:
                written(tmp_path, name, text)
        return tmp_path

    return write


@pytest.mark.parametrize(
    "tables",
    [
        pytest.param(
            {
                "generators.csv": None,
                "Generators.CSV": "Plants of 2031\n\nMarginal cost;P nom (MW);Bus;Name;Active\n"
                "0;80;1;sun;yes\n70;Inf;1,0;oil;\n5;900;1;shut;no".encode("utf-16"),
                "generators-p_max_pu.csv": "Sun;Time;Note\n1;02.05.2031 08:00;noon\n"
                "0,5;02.05.2031 07:00;\n0,25;02.05.2031 06:00;\n0;02.05.2031 05:00;",
                "loads-p_set.csv": "\t042\n2\t30\n0\t1.250,5\n1\t60",
                "snapshots.csv": ";snapshot\n2;02.05.2031 08:00\n1;02.05.2031 07:00\n"
                "0;02.05.2031 06:00",
            },
            id="saved by a spreadsheet",
        ),
        pytest.param(
            {
                "buses.csv": "Bus,sub_network\n1,0",
                "loads.csv": ",bus,p_set\n042,1,\nTotal,1,0",
                "snapshots.csv": "name,weightings\n" + "".join(f"{t},1.0\n" for t in TIMES),
                "loads-p_set.csv": "name,042\n{},1250.5\n{},60\n{},30".format(*TIMES),
                "investment_periods.csv": "period,objective,years",
                "generators-p.csv": ",results\n0,are not read",
            },
            id="of an older version",
        ),
    ],
)
def test_the_same_network_is_read(folder, tables):
    request = read(folder(tables)).request
    assert request.case.start_time.ToJsonString() == "2031-05-02T06:00:00Z"
    assert (request.case.loads[0].id, request.case.loads[0].demand_mw) == ("042", [1250.5, 60, 30])
    assert dispatch(request).objective == approx(70 * (1250.5 - 20 + 60 - 40))


def test_what_is_assumed_is_noted(folder):
    tables = {
        "generators.csv": "name,bus,p_nom,owner\nsun,1,,me",
        "loads-p_set.csv": ",042,idle,gone\n2013-01-02,2,0,9\n2013-01-01,1,0,9\n2012-12-31,0,0,9",
        "loads.csv": "name,bus\n042,1\nidle,1",
        "sources.csv": "made up",
    }
    imported = read(folder(tables))
    assert imported.request.case.loads[0].demand_mw == [0, 1, 2]
    for words in ("p_nom is blank", "generators: owner", "taken in order", "gone", "sources.csv"):
        assert has_note(imported, words)
    assert has_note(imported, "no demand", "idle")


@pytest.mark.parametrize(
    ("tables", "expected"),
    [
        (
            {
                "buses.csv": "name\n1\nSum",
                "generators.csv": "name,bus,p_nom (kW),active,min_up_time\n,,kW,,\n"
                "sun,1,#REF!,maybe,1.5\nsun,1,1,1,1\nTotal,,9,,",
            },
            [
                "generators.csv, column p_nom (kW): is in kW",
                "generators.csv, row 2: looks like a row of units",
                "generators.csv, row 4, column name: repeats 'sun' from row 3",
                "generators.csv, row 5, column name: looks like a row of totals",
                "generators.csv, row 3, column p_nom: must be a finite number, not '#REF!'",
                "generators.csv, row 3, column active: must be true or false, not 'maybe'",
                "generators.csv, row 3, column min_up_time: must be a whole number",
                "buses.csv, row 3, Sum: looks like no bus",
            ],
        ),
        (
            {"generators-p_max_pu.csv": ",sunn\n0,1\n1,1\n2,1"},
            ["column sunn: 'sunn' is none of the generators; did you mean sun?"],
        ),
        (
            {"loads-p_set.csv": None, "load-p_set.csv": PLAIN["loads-p_set.csv"]},
            ["unknown table 'load-p_set.csv', to rename or remove; did you mean loads-p_set?"],
        ),
        (
            {"generators-p_max_pu.csv": ",sun\n0,1\n1,#DIV/0!\n2,1"},
            ["p_max_pu.csv, row 3, column sun: must be a finite number, not '#DIV/0!'"],
        ),
        (
            {"generators-p_max_pu.csv": f"snapshot,sun\n{TIMES[0]},1\n{TIMES[2]},1"},
            [f"p_max_pu.csv: has no row for the snapshots {TIMES[1]}"],
        ),
        (
            {"snapshots.csv": "snapshot\n02/05/2031\n03/05/2031\n04/05/2031"},
            ["snapshots.csv, row 2, column snapshot: '02/05/2031' may begin with the day or"],
        ),
        ({"snapshots.csv": ",period,timestep\n0,2030,1"}, ["snapshots.csv: has investment"]),
        (
            {"loads.csv": "name,bus\n042,1\nfar,2", "loads-p_set.csv": ",042\n0,1\n1,\n2,1"},
            [
                "loads.csv, row 3, far: is at the unknown bus '2'",
                "loads-p_set.csv, row 3, column 042: is blank, but p_set needs a value",
            ],
        ),
        (
            {"lines.csv": "name,bus0,bus1,type\nl,1,1,copper"},
            ["lines.csv, row 2, l: has the unknown type 'copper'"],
        ),
    ],
)
def test_faults_name_the_cell(folder, tables, expected):
    found = faults(folder(tables))
    assert len(found) == len(expected), found
    for fault, words in zip(found, expected, strict=True):
        assert words in fault


def test_a_requests_own_tables_may_use_pypsas_words(tmp_path):
    written(tmp_path, "buses.csv", "id\nbus0\nbus1")
    written(tmp_path, "lines.csv", "id,from_bus,to_bus,reactance_pu\nl,bus0,bus1,0.1")
    assert read(tmp_path).request.case.lines[0].from_bus == "bus0"
