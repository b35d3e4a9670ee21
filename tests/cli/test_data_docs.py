"""The examples of the pages on portfolios and on a case's data, run as they are written."""

import json
import re
from pathlib import Path

from pytest import approx

import flexclear
from tests.cli.test_docs import DOCS, blocks


def test_the_example_of_portfolios_gives_its_table(private_client, monkeypatch):
    clear = flexclear.Market.clear
    monkeypatch.setattr(flexclear.Market, "clear", lambda market: clear(market, private_client))
    names = {}
    exec(dict(blocks("portfolios.md"))["python"], names)
    page = (DOCS / "portfolios.md").read_text("utf-8")
    rows = re.findall(r"^\| `(\w+)` \| (\d+) \| (\d+) \| (\d+) \|", page, re.MULTILINE)
    assert len(rows) == 3
    for name, *figures in rows:
        (period,) = names[name].clearing.periods
        (gas,) = period.generators
        found = (sum(ver.scheduled_mw for ver in period.vers), gas.mw, gas.reserve_up_mw)
        assert found == approx(list(map(float, figures)), abs=1e-4)
    policy = flexclear.Policy(names["together"].clearing.periods[0].policy)
    assert policy.redispatch([35, 35, 50, 50]).secure
    assert not policy.redispatch([35] * 4).secure


def test_the_wide_and_long_examples_give_the_same_forecasts(run):
    Path("plants.csv").write_text("id,bus,owner\nNorth,2,Acme\nCoast,4,Acme\n")
    _, wide, long = (text for language, text in blocks("case-data.md") if language == "csv")
    for text in (wide, long):
        Path("forecasts.csv").write_text(text)
        tables = "--vers plants.csv --vers forecasts.csv"
        result = run("import six.json", tables, "--portfolios owner --load-band 0.01 --max-gain 3")
        request = json.loads(result.stdout)
        case = request["case"]
        assert [ver["forecast_mw"] for ver in case["vers"][2:]] == [[120, 124], [90, 88]]
        assert [(each["id"], each["ver_ids"]) for each in case["portfolios"]] == [
            ("Acme", ["North", "Coast"])
        ]
        assert (case["load_zones"][0]["up_mw"], request["options"]["max_gain"]) == ([2.5], 3)
