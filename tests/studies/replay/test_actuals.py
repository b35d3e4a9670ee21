import pytest

from flexclear import InvalidInputError
from flexclear.formats import ImportOptions, read_request
from flexclear.samples import six_bus
from flexclear.studies._replay.actuals import read_actuals
from tests.shared import SHARED, needs_shared

CLEAN = """\
time,VER1,VER2
2030-01-13 06:00,1.5,2
2030-01-13 06:30,3,4
2030-01-13 07:00,5,6
2030-01-13 07:30,7,8
"""
EXPECTED_MW = [[[1.5, 2], [3, 4]], [[5, 6], [7, 8]]]


def read(folder, content, periods=2, start=None):
    path, case = folder / "wind.csv", six_bus().case
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    case.periods = periods
    if start:
        case.start_time.FromJsonString(start)
    return read_actuals(path, case, ImportOptions())[0].tolist()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace(",", ";").replace("1.5", "1,5").replace("\n", "\r\n").encode("utf-16"),
        "Metered wind\n\n" + CLEAN.replace("time,", " Time ,"),
        "\n".join([CLEAN.splitlines()[0], *CLEAN.splitlines()[:0:-1]]),
        CLEAN.replace(" 07:00", "T08:00+01:00"),
        CLEAN + "2030-01-13 09:00,,off\n",
        "Timestamp,Name,Power (kW)\n"
        + "".join(
            f"{time},VER{number},{float(mw) * 1000}\n"
            for time, *row in (line.split(",") for line in CLEAN.splitlines()[1:])
            for number, mw in enumerate(row, 1)
        ),
    ],
    ids=["clean", "european", "title", "newest first", "zones", "later gap", "long"],
)
def test_samples_are_grouped_by_period(tmp_path, content):
    assert read(tmp_path, content) == EXPECTED_MW


def test_the_start_time_picks_the_rows(tmp_path):
    assert read(tmp_path, CLEAN, 1, "2030-01-13T06:30:00Z") == [[[3, 4], [5, 6]]]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("07:30", "08:00", r"row 5.*gap from 2030-01-13 07:30 to 2030-01-13 08:00"),
        ("07:30", "07:00", r"row 5.*repeats 2030-01-13 07:00 of row 4"),
        ("5,6", "5,-6", r"row 4.*VER2.*below 0"),
        ("5,6", "5,", r"row 4.*VER2"),
        ("5,6", "5,calm", r"row 4.*VER2.*calm"),
        ("2030-01-13 06:30", "soon", r"row 3.*time"),
        ("VER2", "VER3", "VER2"),
        ("2030-01-13 07:30,7,8\n", "", "needs rows from 2030-01-13 06:00 to 2030-01-13 07:30"),
    ],
)
def test_a_fault_names_its_file_and_row(tmp_path, old, new, words):
    with pytest.raises(InvalidInputError, match=r"wind\.csv.*" + words):
        read(tmp_path, CLEAN.replace(old, new))


def test_a_step_must_divide_the_interval(tmp_path):
    with pytest.raises(InvalidInputError, match="does not divide"):
        read(tmp_path, "time,VER1,VER2\n2030-01-13 06:00,1,2\n2030-01-13 06:25,1,2\n")


def test_a_standby_draw_counts_as_nothing(tmp_path):
    assert read(tmp_path, CLEAN.replace("1.5", "-0.2"))[0][0] == [0, 2]


def test_ids_that_differ_only_in_punctuation_are_told_apart(tmp_path):
    case = six_bus().case
    case.vers[0].id, case.vers[1].id = "WF11", "WF1-1"
    (tmp_path / "a.csv").write_text("time,wf1_1,WF11\n2030-01-13 06:00,1,2\n")
    assert read_actuals(tmp_path / "a.csv", case, ImportOptions())[0].tolist() == [[[2, 1]]]


def test_a_zones_demand_is_its_own_or_its_loads_or_its_forecast(tmp_path):
    case = six_bus().case
    for zone, load in (("VER1", "L3"), ("East", "L4"), ("West", "L5")):
        case.load_zones.add(id=zone, load_ids=[load])
    (tmp_path / "a.csv").write_text("period,zone VER1,L4,VER1,VER2\n1,52,97,1,2\n")
    mw, notes = read_actuals(tmp_path / "a.csv", case, ImportOptions())
    assert mw.tolist() == [[[1, 2, 52, 97, 100]]]
    assert notes[-1].endswith("equals the forecast, for zones: West.")


@needs_shared
@pytest.mark.parametrize(
    ("name", "request_name", "zone", "first_mw", "words"),
    [
        ("local-time", "req9-central", None, [6, 7], "taken as UTC"),
        ("local-time", "req9-central", "America/Chicago", [0, 1], "taken as America/Chicago"),
        ("timestamp", "req9", None, [41, 43, 44], ""),
        ("standby", "req9", None, [0, 43, 44], "standby"),
        ("ids-alike", "req9-alike", None, [41, 43], ""),
        ("us-dates", None, None, [41, 42, 43, 44], ""),
        ("dst-autumn", None, "America/Chicago", [41, 42, 43, 44], ""),
    ],
)
def test_reference_actuals(name, request_name, zone, first_mw, words):
    folder = SHARED / "faults/files"
    case = read_request(folder / f"{request_name or 'req9-central'}.json").request.case
    if not request_name:
        case.periods = 4
        case.ClearField("start_time")
    mw, notes = read_actuals(folder / f"act-{name}.csv", case, ImportOptions(time_zone=zone))
    assert mw[:, 0, 0].tolist() == first_mw
    assert words in " ".join(notes)
