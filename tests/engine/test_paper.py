"""The six-bus figures of the paper, which examples/paper_tables.py builds and lists."""

from types import SimpleNamespace

import pytest

from examples import paper_tables
from flexclear_server import engine
from tests.engine.markets import with_options

# Table VIII prints 23 MW, but with G2 at 11 MW and its minimum at 10 MW, only 18 MW exist.
MISPRINTS = {("Tables VII and VIII", "S2", "up"): 18}
TABLES = {table.title.partition(":")[0]: table for table in paper_tables.tables()}


@pytest.mark.parametrize("method", ["METHOD_UNSPECIFIED", "METHOD_FULL"])
@pytest.mark.parametrize("name", TABLES)
def test_every_published_figure_is_met(name, method):
    table = TABLES[name]
    for (row, request), published in zip(table.requests.items(), table.published, strict=True):
        ours = paper_tables.figures(engine.clear(with_options(request, method=method)))
        for column, figure in zip(table.columns, published, strict=True):
            if figure is not None:
                in_whole_dollars = column == "cost" and isinstance(figure, int)
                expected = MISPRINTS.get((name, row, column), figure)
                tolerance = 1 if in_whole_dollars else 0.02
                assert ours[column] == pytest.approx(expected, abs=tolerance), (row, column)


def test_the_example_prints_our_figures_beside_the_papers(capsys):
    paper_tables.print_table(SimpleNamespace(clear=engine.clear), TABLES["Table III"])
    assert "S3  2726.18 (2726)" in capsys.readouterr().out
