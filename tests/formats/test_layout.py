import csv
import io
import random
import re
import zipfile
from datetime import UTC, datetime
from pathlib import Path

import openpyxl
import pytest
from google.protobuf.descriptor import FieldDescriptor as Type

from flexclear.faults import InvalidInputError
from flexclear.formats import write_request
from flexclear.formats._layout import lists, settings, tables
from flexclear.samples import six_bus
from flexclear.v1.case_pb2 import Portfolio
from flexclear.v1.request_pb2 import ClearRequest
from tests.formats.helpers import edited, faults, has_note, read, written
from tests.shared import needs_shared, read_shared, shared_cases

ODD_TEXTS = ["007", "1.0", "1-4", "=1+1", "-x", "'q", " pad ", "a,b;=c", 'say "x"', "é東", "NA"]
ODD_TEXTS += ["two\nlines", "\x01\\u{41}", "TRUE", "#N/A", "_x000D_", "1e5", "<b>", "\ufeffx", "id"]
ODD_TEXTS += ["e\u0301", "１２", "Total"]
ODD_NUMBERS = [0.1 + 0.2, 1.234, 1234.0, 1e-300, -1e22, 123456789.12345679, -2.5]


def fill(message, draw, sparse):
    """Sets every field that the descriptors have, or if `sparse` some, defaults included."""
    for field in message.DESCRIPTOR.fields:
        is_first = field is message.DESCRIPTOR.fields[0]
        is_key = field.type == Type.TYPE_STRING and (is_first or field.name == "resource_id")
        if sparse and draw.random() < 0.4 and not is_key and not field.name.endswith("bus"):
            continue
        count, target = draw.choice([1, 3]), getattr(message, field.name)
        if field.message_type is None:
            values = [value_of(field, draw, sparse) for _ in range(count)]
            target.extend(values) if field.is_repeated else setattr(message, field.name, values[0])
        elif field.is_repeated:
            for text in draw.sample(ODD_TEXTS, count):
                item = fill(target.add(), draw, sparse)
                if (key := item.DESCRIPTOR.fields[0]).type == Type.TYPE_STRING:
                    setattr(item, key.name, text)
        elif field.message_type.name == "Timestamp":
            target.FromNanoseconds(draw.randrange(2 * 10**18))
        else:
            target.SetInParent()
            fill(target, draw, sparse)
    return message


def value_of(field, draw, sparse):
    if field.type == Type.TYPE_ENUM:
        return draw.choice(field.enum_type.values[1:]).number
    return draw.choice(
        {
            Type.TYPE_STRING: ODD_TEXTS,
            Type.TYPE_DOUBLE: [*ODD_NUMBERS, draw.random()] + [0.0] * sparse,
            Type.TYPE_INT32: [1, 2016],
            Type.TYPE_BOOL: [True] + [False] * sparse,
        }[field.type]
    )


@pytest.mark.parametrize("name", ["tables", "book.xlsx", "r.json.gz"])
@pytest.mark.parametrize("seed", range(10))
def test_every_field_reads_back_unchanged(tmp_path, name, seed):
    request = fill(ClearRequest(), random.Random(seed), sparse=seed > 2)
    write_request(request, tmp_path / name)
    assert read(tmp_path / name).request == request


@needs_shared
@pytest.mark.parametrize("name", ["tables", "book.xlsx"])
def test_reference_cases_read_back_unchanged_over_one_another(tmp_path, name):
    for path in shared_cases("features/[cds]*", "paper/table04-s1*"):
        write_request(read_shared(path), tmp_path / name)
        assert read(tmp_path / name).request == read_shared(path)


def test_a_workbook_of_the_first_release_opens_whole():
    """The fixtures were written by release 13d9b56, from one request that sets all its fields."""
    here = Path(__file__).parent
    request = read(here / "first-release.json.gz").request
    assert request.case.storage and request.bids.flexibility_bids[0].up.blocks
    imported = read(here / "first-release.xlsx")
    assert imported.request == request and not has_note(imported, "left out")


def test_a_plain_workbook_has_few_empty_sheets(tmp_path):
    write_request(six_bus(), tmp_path / "plain.xlsx")
    book = openpyxl.load_workbook(tmp_path / "plain.xlsx")
    empty = {sheet.title for sheet in book if sheet.max_row == 1}
    assert empty == {"storage", "contingencies", "portfolios", "load_zones"}
    write_request(six_bus(), tmp_path / "all.xlsx", all_sheets=True)
    assert openpyxl.load_workbook(tmp_path / "all.xlsx").sheetnames == list(tables())
    assert max(map(len, tables())) <= 31, "Excel refuses a longer name for a sheet"


def test_a_portfolios_cells_may_stand_in_any_of_its_rows(folder):
    text = "id,ver_ids,lower_mw,upper_mw\nP,VER1,,50\nP,VER2,10,{}\n"
    written(folder, "portfolios.csv", text.format(50))
    expected = Portfolio(id="P", ver_ids=["VER1", "VER2"], lower_mw=[10], upper_mw=[50])
    assert list(read(folder).request.case.portfolios) == [expected]
    written(folder, "portfolios.csv", text.format(51))
    assert faults(folder) == [
        "portfolios.csv, row 3, column upper_mw: differs from an earlier row of 'P'"
    ]


def test_a_curve_by_period_is_given_by_its_terms_or_its_blocks(folder):
    written(folder, "energy_offers_by_period.csv", "resource_id,period,cost_linear\nG1,0,11\n")
    blocks = "resource_id,period,up_to_mw,price\nG1,{0},150,9\nG1,{0},210,12\n"
    written(folder, "energy_offers_cost_blocks.csv", blocks.format(1))
    first, second = read(folder).request.bids.energy_offers[0].cost_by_period
    assert (first.linear, [block.price for block in second.blocks]) == (11, [9, 12])
    written(folder, "energy_offers_cost_blocks.csv", blocks.format(2))
    assert faults(folder) == [
        "energy_offers_cost_blocks.csv, row 2, column period: 'G1' has no row for period 1"
    ]


def test_a_unit_may_offer_to_several_products_but_once_to_each(folder):
    text = "product_id,resource_id,cost_linear\nspin,G1,2\nspin,G2,3\n{},G1,4\n"
    written(folder, "product_offers.csv", text.format("fast"))
    assert [offer.cost.linear for offer in read(folder).request.bids.product_offers] == [2, 3, 4]
    written(folder, "product_offers.csv", text.format("spin"))
    assert faults(folder) == [
        "product_offers.csv, row 4, column product_id: repeats 'spin' with 'G1' from row 2"
    ]


def test_the_docs_name_every_table_column_and_setting():
    page = (Path(__file__).parents[2] / "docs" / "tables.md").read_text()
    assert [table for table in tables() if f"`{table}`" not in page] == []
    for items in lists():
        expected = {items.name: items.columns, items.by_period: items.series}
        for table, fields in expected.items():
            row = "".join(re.findall(rf"^\| `{table}` \|.*", page, re.MULTILINE)[:1])
            assert [field.name for field in fields if f"`{field.name}`" not in row] == []
    assert [field.name for field in settings() if f"`{field.name}`" not in page] == []


@pytest.fixture
def request_():
    request = six_bus()
    request.case.periods = 2
    request.case.name = "Zürich €"
    request.case.start_time.FromDatetime(datetime(2020, 7, 15, 14, tzinfo=UTC))
    request.case.loads[0].demand_mw[:] = [1234.5, 50]
    return request


@pytest.fixture
def folder(tmp_path, request_):
    write_request(request_, tmp_path / "tables")
    return tmp_path / "tables"


def edit(folder, table, *replacements):
    path = folder / f"{table}.csv"
    written(folder, path.name, edited(path.read_text("utf-8-sig"), *replacements))


def is_fraction(cell):
    return re.fullmatch(r"\d+\.\d+", cell)


STYLES = {
    "as is": lambda rows: rows,
    "headers": lambda rows: [[f" {c.upper().replace('_', ' ')} " for c in rows[0]], *rows[1:]],
    "title": lambda rows: [["Grid data, 2020; draft"], [], *rows],
    "blank rows": lambda rows: [line for row in rows for line in (row, [], [""] * len(row))],
    "padding": lambda rows: [["", *(f"\xa0{cell} " for cell in row), ""] for row in rows],
    "floats": lambda rows: [[f"{c}.0" if c.isdigit() else c for c in row] for row in rows],
    "reordered": lambda rows: [row[::-1] for row in rows],
    "commas": lambda rows: [
        [c.replace(".", ",") if is_fraction(c) else c for c in r] for r in rows
    ],
    "thousands": lambda rows: [[c.replace("1234.5", "1,234.50") for c in row] for row in rows],
    "remarks": lambda rows: [[*rows[0], "Notes"], *([*row, "checked"] for row in rows[1:])],
}


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize(
    ("delimiter", "encoding"), [(",", "utf-8-sig"), (";", "cp1252"), ("\t", "utf-16")]
)
def test_csv_as_people_save_it(folder, request_, style, delimiter, encoding):
    for path in list(folder.iterdir()):
        rows = list(csv.reader(io.StringIO(path.read_text("utf-8-sig"))))
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter).writerows(STYLES[style](rows))
        path.unlink()
        written(folder, path.name.upper(), text.getvalue().encode(encoding))
    assert read(folder).request == request_


@pytest.mark.parametrize("style", STYLES)
def test_a_workbook_of_text_as_people_save_it(folder, request_, style):
    book = openpyxl.Workbook()
    for path in folder.iterdir():
        sheet = book.create_sheet(path.stem.replace("_", " ").title())
        for row in STYLES[style](list(csv.reader(io.StringIO(path.read_text("utf-8-sig"))))):
            sheet.append(row)
    book.save(folder / "book.xlsx")
    assert read(folder / "book.xlsx").request == request_


@pytest.mark.parametrize(
    "spelling",
    [
        *("2020-07-15 14:00", "2020/7/15 14:00:00", "15.07.2020 14:00", "7/15/2020 2:00 PM"),
        *("15/07/2020 14:00", "15 July 2020 14:00", "2020-07-15T16:00+02:00", "20200715T1400Z"),
    ],
)
def test_usual_spellings_of_a_time(folder, request_, spelling):
    edit(folder, "settings", ("2020-07-15T14:00:00Z", spelling))
    assert read(folder).request == request_


@pytest.mark.parametrize(
    "spelling",
    ["01/02/2020", "14:00", "July 2020", "2020-07-15 14:00 CST", "44027.5", "2020-13-01"],
)
def test_a_time_with_no_single_meaning_is_refused(folder, spelling):
    edit(folder, "settings", ("2020-07-15T14:00:00Z", spelling))
    (fault,) = faults(folder)
    assert fault.startswith(f"settings.csv, row 9, column value: '{spelling}' ")


def test_an_ambiguous_number_needs_the_option(tmp_path):
    written(tmp_path, "buses.csv", "id\n1\n")
    written(tmp_path, "loads.csv", "id;bus;demand_mw\nD;1;1.234\n")
    assert faults(tmp_path) == [
        "loads.csv, row 2, column demand_mw: '1.234' may be 1.234 or 1234; "
        "give --decimal point or --decimal comma"
    ]
    assert read(tmp_path, decimal="comma").request.case.loads[0].demand_mw == [1234]
    assert read(tmp_path, decimal="point").request.case.loads[0].demand_mw == [1.234]


def test_a_code_page_is_assumed_aloud_and_can_be_named(tmp_path):
    written(tmp_path, "buses.csv", "id\nКиев\n".encode("cp1251"))
    assert has_note(read(tmp_path), "Windows-1252", "--encoding")
    assert read(tmp_path, encoding="cp1251").request.case.buses[0].id == "Киев"


def test_all_faults_come_by_file_row_and_column(folder):
    edit(folder, "lines", ("limit_mw", "limit_mv"), ("0.258", "abc"), ("2-3,2,3", "1-2,2,3"))
    edit(folder, "generators", ("G2,2,10,100", "G2,2,10,"))
    edit(folder, "loads", ("L4,4,100", "L4,4,100,5"))
    edit(folder, "settings", ("mode,", "mode,quick"), ("segments", "segmnts"))
    edit(folder, "loads_by_period", ("L3,1,50", "L3,2,50\nL3,2,51\nL9,0,1"))
    assert sorted(faults(folder)) == [
        "generators.csv, row 3, column max_mw: is blank, but needs a value",
        "lines.csv, row 1, column E: unknown column 'limit_mv'; did you mean limit_mw?",
        "lines.csv, row 3, column reactance_pu: must be a finite number, not 'abc'",
        "lines.csv, row 4, column id: repeats '1-2' from row 2",
        "loads.csv, row 3, column D: '5' has no header; is there a ',' too many?",
        "loads_by_period.csv, row 3, column period: 'L3' has no row for period 1",
        "loads_by_period.csv, row 4, column period: repeats period 2 of 'L3' from row 3",
        "loads_by_period.csv, row 5, column id: 'L9' is not in loads",
        "settings.csv, row 10, column value: must be one of co-optimize, dispatch-only, "
        "range-search, range-search-at-best-cost, not 'quick'",
        "settings.csv, row 13, column setting: unknown setting 'segmnts'; did you mean segments?",
    ]


def test_an_unknown_column_gets_advice_that_is_safe_to_follow(folder):
    written(folder, "loads.csv", "id,bus,Demand (kW),Owner\nL3,3,50000,Acme\n")
    assert [fault.partition("unknown column ")[2] for fault in faults(folder)] == [
        "'Demand (kW)' in kW; convert its values, as this table is in MW and MWh",
        "'Owner'; accepted are bus, demand_mw, id; head remarks with 'note'",
    ]


def test_a_series_of_one_row_is_not_taken_for_all_periods(folder):
    edit(folder, "loads_by_period", ("L3,1,50", ""))
    assert faults(folder) == [
        "loads_by_period.csv, row 2, column period: 'L3' has no row for period 1"
    ]
    assert read(folder, periods=1).request.case.loads[0].demand_mw == [1234.5]


def test_a_row_of_totals_is_not_taken_for_an_item(tmp_path):
    written(tmp_path, "buses.csv", "id\n1\n2\n3\n")
    written(tmp_path, "loads.csv", "id,bus,demand_mw\nA,1,10\nB,2,20\nTotal,3,30\n")
    (fault,) = faults(tmp_path)
    assert fault.startswith("loads.csv, row 4, column id: looks like a row of totals")
    edit(tmp_path, "loads", ("Total", "'Total"))
    assert read(tmp_path).request.case.loads[2].id == "Total"


def test_a_row_of_units_is_refused_as_such(tmp_path):
    written(tmp_path, "buses.csv", "id\n1\n")
    written(tmp_path, "loads.csv", "id,bus,demand_mw\n,,kW\nA,1,10\n")
    (fault,) = faults(tmp_path)
    assert fault.startswith("loads.csv, row 2: looks like a row of units")


def test_ids_that_look_alike_are_one(tmp_path):
    written(tmp_path, "buses.csv", "id\nZu\u0308rich\n１２\n7.0\n7.5\n007\n")
    buses = read(tmp_path).request.case.buses
    assert [bus.id for bus in buses] == ["Zürich", "12", "7", "7.5", "007"]


def test_an_empty_or_damaged_table_is_refused(folder):
    written(folder, "lines.csv", "")
    assert faults(folder)[0].startswith("lines.csv: has no header row")
    for encoding in ("utf-8", "utf-8-sig"):
        written(folder, "buses.csv", "id\nZürich\nKöln\n".encode(encoding) + b"x\xff")
        assert faults(folder)[0].startswith("buses.csv, line 4: has a damaged character")


def test_a_misnamed_table_is_not_dropped_in_silence(folder):
    (folder / "lines.csv").rename(folder / "line.csv")
    assert faults(folder)[0].endswith("unknown file 'line.csv'; did you mean lines?")


def test_cells_that_a_spreadsheet_has_spoilt(tmp_path, request_):
    write_request(request_, tmp_path / "b.xlsx")
    book = openpyxl.load_workbook(tmp_path / "b.xlsx")
    book["lines"]["A3"], book["lines"]["E4"], book["lines"]["E5"] = (
        datetime(2020, 1, 4),
        "=E2",
        "#REF!",
    )
    book.save(tmp_path / "b.xlsx")
    assert [
        fault.removeprefix("b.xlsx, sheet lines, ") for fault in faults(tmp_path / "b.xlsx")
    ] == [
        "row 3, column id: the spreadsheet has turned this into a date; format the cell as text",
        "row 4, column limit_mw: holds a formula without its value; open the workbook and save it",
        "row 5, column limit_mw: holds the error #REF!",
    ]


def test_broken_and_oversized_workbooks(tmp_path, request_):
    write_request(request_, tmp_path / "b.xlsx")
    cut = written(tmp_path, "cut.xlsx", (tmp_path / "b.xlsx").read_bytes()[:3000])
    assert faults(cut)[0].startswith("cut.xlsx: is a damaged workbook")
    with zipfile.ZipFile(
        tmp_path / "b.xlsx", "a", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as archive:
        archive.writestr("xl/padding.xml", bytes(65 * 2**20))
    assert faults(tmp_path / "b.xlsx") == [
        "b.xlsx: is larger than the limit of 64 MiB once unzipped"
    ]


def test_ids_that_would_not_read_back_are_refused(tmp_path, request_):
    request_.case.loads[1].id = "L3"
    with pytest.raises(InvalidInputError, match="the id 'L3' is used twice"):
        write_request(request_, tmp_path / "tables")
