import pytest

from flexclear import InvalidInputError
from flexclear.formats import ImportOptions
from flexclear.samples import six_bus
from flexclear_server.replay.actuals import read_actuals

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
    ],
    ids=["clean", "european", "title", "newest first", "zones"],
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
