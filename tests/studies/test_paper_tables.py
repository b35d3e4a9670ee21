import re
import runpy
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import flexclear
from flexclear_server import engine

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "paper_tables.py"


def test_the_example_meets_every_published_figure_but_the_misprint(monkeypatch, capsys):
    client = SimpleNamespace(clear=engine.clear)
    monkeypatch.setattr(flexclear, "local", lambda: nullcontext(client))
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    cells = re.findall(r"([\d.]+) \(([\d.]+)\)", capsys.readouterr().out)

    def tolerance(published):
        """Some tables give costs in whole dollars."""
        return 1 if re.fullmatch(r"\d{4}", published) else 0.021

    misses = [(ours, it) for ours, it in cells if abs(float(ours) - float(it)) > tolerance(it)]
    assert len(cells) == 135
    assert misses == [("18.00", "23")]
