"""The example notebook and the manual's page, run as they are written, on a private server."""

import ast
import json
import re
from pathlib import Path

import pytest

from flexclear._notebook import full_install

ROOT = Path(__file__).resolve().parents[2]
NOTEBOOK = json.loads((ROOT / "examples" / "three_buses.ipynb").read_text("utf-8"))
CELLS = [cell for cell in NOTEBOOK["cells"] if cell["cell_type"] == "code"]
RENEW = "to renew: PLOTLY_RENDERER=plotly_mimetype jupyter execute --inplace three_buses.ipynb"


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FLEXCLEAR_SERVER", raising=False)


def run_cell(source, names):
    """The value of the last line if that is an expression, as Jupyter shows it."""
    module = ast.parse(source)
    last = module.body.pop() if isinstance(module.body[-1], ast.Expr) else None
    exec(compile(module, "cell", "exec"), names)
    return eval(compile(ast.Expression(last.value), "cell", "eval"), names) if last else None


def words_and_numbers(text):
    tokens = re.findall(r"-?\d+\.\d*|\w+", text)
    return [float(token) if "." in token else token for token in tokens]


def test_the_notebook_holds_what_its_cells_give(capsys):
    names = {}
    for cell in CELLS:
        value = run_cell("".join(cell["source"]), names)
        shown = capsys.readouterr().out + ("" if value is None else repr(value))
        (output,) = cell["outputs"] or [{"text": ""}]
        data = output.get("data", {})
        if figure := data.get("application/vnd.plotly.v1+json"):
            stored, shown = (
                json.dumps([[trace["name"], trace["y"]] for trace in each["data"]])
                for each in (figure, json.loads(value.to_json()))
            )
        else:
            stored = "".join(output.get("text", data.get("text/plain")))
        assert words_and_numbers(shown) == pytest.approx(words_and_numbers(stored), abs=0.02), RENEW
    assert Path("three_buses.html").exists()
    assert full_install._private_client.cache_info().misses == 1


def test_the_manual_opens_with_the_notebooks_ten_lines_and_runs(in_process):
    page = (ROOT / "docs" / "notebook.md").read_text("utf-8")
    blocks, names = re.findall(r"^```python\n(.*?)\n```", page, re.M | re.S), {}
    assert blocks[0] == "".join(CELLS[0]["source"]) and len(blocks[0].splitlines()) <= 10
    for block in blocks:
        run_cell(block, names)
    assert names["result"].secure and names["ceilings_mw"].shape == (2, 3)
