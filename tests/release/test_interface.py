"""The released Python names, signatures, commands and flags keep working."""

import json
from pathlib import Path
from typing import Annotated

import pytest
import typer

import flexclear
from flexclear_cli import app
from tools.interface import breaks, describe

RELEASES = {
    path.parent.name: json.loads(path.read_text("utf-8"))
    for path in sorted(Path(__file__).parent.glob("*/interface.json"))
}
RELEASED = RELEASES["0.1.0"]


@pytest.mark.parametrize("version", RELEASES)
def test_nothing_released_is_broken(version):
    assert list(breaks(RELEASES[version], describe(app))) == []


@pytest.mark.parametrize(
    ("changed", "problem"),
    [
        (lambda self, available_mw, *, at=None: 0, "ver_ids is gone"),
        (lambda self, available_mw, at=None, ver_ids=None: 0, "ver_ids has moved"),
        (lambda self, available_mw, *, ver_ids=None, at=None: 0, "ver_ids is now KEYWORD_ONLY"),
        (lambda self, available_mw, ver_ids, at=None: 0, "ver_ids no longer defaults to None"),
        (lambda self, available_mw, ver_ids=None, *, at=None, x: 0, "x is new and required"),
    ],
)
def test_a_changed_signature_is_found(monkeypatch, changed, problem):
    monkeypatch.setattr(flexclear.Policy, "redispatch", changed)
    assert list(breaks(RELEASED, describe(app))) == [f"flexclear.Policy.redispatch: {problem}"]


def test_a_lost_name_is_found(monkeypatch):
    monkeypatch.delattr(flexclear.Policy, "gain")
    assert list(breaks(RELEASED, describe(app))) == ["flexclear.Policy.gain is gone"]


def test_lost_and_changed_flags_are_found():
    changed = typer.Typer()
    changed.callback()(lambda: None)

    @changed.command()
    def watch(market_id: str, zone: str, server: Annotated[bool, typer.Option("--server")] = False):
        pass

    assert set(breaks(RELEASED, describe(changed))) >= {
        "flexclear serve is gone",
        "flexclear watch --tls is gone",
        "flexclear watch: argument 2 is new and required",
        "flexclear watch --server: takes a value was True, and is False",
        "flexclear watch --server no longer accepts the variable FLEXCLEAR_SERVER",
    }
