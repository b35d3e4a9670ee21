"""One private server for all commands here, since starting one takes seconds."""

from contextlib import nullcontext

import pytest
from typer.testing import CliRunner

import flexclear
from flexclear.formats import write_request
from flexclear.samples import six_bus
from flexclear_cli import app


@pytest.fixture(scope="session")
def private_client():
    with flexclear.local() as client:
        yield client


@pytest.fixture
def asked_for():
    """The settings of each private server that a command has asked for."""
    return []


@pytest.fixture
def run(private_client, asked_for, monkeypatch, tmp_path):
    """Runs a command in a fresh folder that holds `six.json`, with `--server` answered too."""

    def local(**settings):
        asked_for.append(settings)
        return nullcontext(private_client)

    def run(*arguments, request=None):
        write_request(request or six_bus(), tmp_path / "six.json")
        words = [word for each in arguments for word in _words(each)]
        return CliRunner().invoke(app, words, catch_exceptions=False, env={"COLUMNS": "100"})

    monkeypatch.setattr(flexclear, "local", local)
    monkeypatch.setattr(flexclear, "Client", lambda *_: nullcontext(private_client))
    monkeypatch.delenv("FLEXCLEAR_SERVER", raising=False)
    monkeypatch.chdir(tmp_path)
    return run


def _words(argument):
    return argument.split() if isinstance(argument, str) else argument
