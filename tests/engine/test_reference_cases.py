"""The reference cases, through a running server and before the independent judge."""

import pytest

import flexclear
from tests.engine.markets import with_options
from tests.shared import judge, needs_shared, read_shared, shared_cases

pytestmark = needs_shared
SPEED = ["speed/pglib1354.*", "speed/pglib2000.*", "speed/day118-qp.*"]


@pytest.fixture(scope="module")
def client():
    with flexclear.local(workers=1) as client:
        yield client


def cases(*patterns):
    return pytest.mark.parametrize("path", shared_cases(*patterns), ids=lambda path: path.name)


@cases("paper/*", "features/*", *SPEED)
def test_the_default_method(client, path):
    request = read_shared(path)
    assert judge(request, client.clear(request), path.name) == []


@cases("paper/*-s[13].json", "paper/*row5.json", "paper/*a20.json", "features/*.json")
def test_the_full_method(client, path):
    request = with_options(read_shared(path), method="METHOD_FULL")
    assert judge(request, client.clear(request), path.name) == []
