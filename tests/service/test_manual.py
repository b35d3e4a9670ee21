"""The docs, the image and the compose file name what exists, and the docs' examples work."""

import re

import pytest
import typer

import flexclear
from flexclear_cli import app
from flexclear_server.service.api.access import Access
from flexclear_server.service.settings import Settings
from tests.service.harness import ROOT, fails_with, scripted

API, OPERATIONS = ((ROOT / "docs" / name).read_text() for name in ("api.md", "operations.md"))


def block(page, language):
    return re.search(rf"```{language}\n(.*?)```", page, re.DOTALL)[1]


def options():
    commands = typer.main.get_command(app).commands
    return [option for name in ("serve", "health") for option in commands[name].params]


def test_the_python_example_runs(capsys):
    exec(block(API, "python"), {})
    assert "('G1', 'G2', 'G3') [" in capsys.readouterr().out


def test_every_public_name_and_flag_is_documented():
    assert [name for name in flexclear.__all__ if f"`{name}`" not in API] == []
    flags = {flag for option in options() for flag in option.opts}
    assert flags | {"--no-follow", "--request-id"} == set(re.findall(r"`(--[a-z-]+)`", OPERATIONS))


def test_the_metrics_are_those_documented(server, market):
    with fails_with("NOT_FOUND"):
        server.client.get_policy(market)
    server.client.clear(scripted(market))
    served = {re.sub("_(bucket|count|sum)$", "", sample.name) for sample in server.samples()}
    ours = {name for name in served if re.fullmatch(r"flexclear_\w+(?<!_created)", name)}
    assert ours == set(re.findall(r"`(flexclear_\w+)`", OPERATIONS))


def test_the_access_file_is_accepted(tmp_path, monkeypatch):
    (tmp_path / "access.toml").write_text(block(OPERATIONS, "toml"))
    (tmp_path / "ems.token").write_text("e" * 16)
    monkeypatch.setenv("ANALYST_TOKEN", "a" * 16)
    access = Access(Settings(access_file=tmp_path / "access.toml", tls_client_ca=tmp_path))
    callers = access.callers.values()
    assert [caller.name for caller in callers] == ["ems", "analyst", "substation"]


@pytest.mark.parametrize("name", ["Dockerfile", "compose.yaml", "docs/operations.md"])
def test_only_real_variables_are_named(name):
    named = set(re.findall(r"FLEXCLEAR_[A-Z_]*[A-Z]\b", (ROOT / name).read_text()))
    assert named and named <= {"FLEXCLEAR_TOKEN", *(option.envvar for option in options())}
