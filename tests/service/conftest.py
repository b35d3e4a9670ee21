import uuid
from contextlib import ExitStack, closing

import pytest

from tests.service.harness import Server
from tests.service.postgres import Postgres


@pytest.fixture
def launch(tmp_path):
    """Starts servers that end with the test. Call `ready()` on each."""
    with ExitStack() as stack:
        yield lambda *flags, **options: stack.enter_context(
            closing(Server(tmp_path, *flags, **options).launch())
        )


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """A shared server with the scripted engine and two workers."""
    with closing(Server(tmp_path_factory.mktemp("shared"), "--workers", 2).launch()) as server:
        yield server.ready()


@pytest.fixture(scope="session")
def real_server(tmp_path_factory):
    with closing(Server(tmp_path_factory.mktemp("real"), real=True).launch()) as server:
        yield server.ready()


@pytest.fixture
def client(server):
    return server.client


@pytest.fixture
def market():
    return f"market-{uuid.uuid4()}"


@pytest.fixture
def gate(tmp_path):
    """A file for a scripted solve to wait for."""
    yield (path := tmp_path / "gate")
    path.touch()


@pytest.fixture(scope="session")
def postgres():
    with closing(Postgres()) as postgres:
        yield postgres


@pytest.fixture(params=["sqlite", "postgres"])
def store_url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/store.db"
    return request.getfixturevalue("postgres").new_store()
