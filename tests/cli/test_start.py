"""What a process imports decides how long it takes to start."""

import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [
        # These two set NumPy's threads, which works only before it is loaded.
        ("flexclear_cli", {"numpy", "grpc"}),
        ("flexclear_server.service.embedded", {"numpy"}),
        ("flexclear_server.service.assembly", {"scipy", "alembic"}),
        ("flexclear_server.engine", {"scipy.stats", "pyomo.environ", "networkx"}),
    ],
)
def test_a_process_loads_only_what_it_needs(module, unwanted):
    code = f"import sys, {module}; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert module in loaded and not loaded & unwanted
