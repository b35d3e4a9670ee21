"""The real engine behind a real server: clients, commands and examples."""

import asyncio
import itertools
import json
import signal
import subprocess
import sys
from contextlib import aclosing

import pytest
from google.protobuf import json_format
from typer.testing import CliRunner

import flexclear
from flexclear.samples import six_bus
from flexclear.v1.clearing_pb2 import STATUS_INFEASIBLE, STATUS_OPTIMAL, STATUS_RELAXED, Clearing
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_cli import app
from tests.service.harness import FLEXCLEAR, ROOT, environment, fails_with
from tests.shared import judge, needs_shared, read_shared, shared_cases

LOAD_MW = 250


@pytest.fixture
def server(real_server):
    return real_server


@pytest.fixture
def client(server):
    return server.client


@pytest.fixture
def command(server):
    return lambda *words: CliRunner().invoke(app, [*words, "--server", server.address])


def live(market_id, extra_load_mw=0):
    request = six_bus()
    request.market_id = market_id
    request.case.loads[0].demand_mw[0] += extra_load_mw
    return request


@needs_shared
def test_the_judge_accepts_what_the_server_sends(client):
    paths = shared_cases("paper/table10-row5*", "features/ramp-between-s*", "features/pglib118*")
    assert len(paths) == 3
    for path in paths:
        request = read_shared(path)
        assert judge(request, client.clear(request), path.name) == []


def test_local_and_streamed_redispatch_agree_and_balance(client, market):
    events = []
    clearing = client.clear(live(market), on_progress=events.append)
    assert clearing.status == STATUS_OPTIMAL and len(events) > 1
    policy = client.get_policy(market)
    corners = list(itertools.product(*zip(policy.floor_mw, policy.ceiling_mw + 5, strict=True)))
    batch = policy.redispatch(corners)
    assert batch.secure
    assert batch.generator_mw.sum(1) + batch.accepted_mw.sum(1) == pytest.approx(LOAD_MW)
    with client.redispatch_stream(market, ver_ids=policy.ver_ids) as stream:
        for corner, expected_mw in zip(corners, batch.generator_mw, strict=True):
            assert stream.query(corner).generator_mw == pytest.approx(expected_mw)


def test_a_market_starts_warm_the_second_time(client, market):
    starts = [client.clear(live(market, mw)).statistics.warm_start for mw in (0, 0.1)]
    assert starts == [False, True]


def test_infeasible_changes_nothing_and_relaxed_is_flagged(client, market):
    good = client.clear(live(market))
    request = live(market, 500)
    assert client.clear(request).status == STATUS_INFEASIBLE
    assert client.get_policy(market).clearing_id == good.id
    request.options.penalties.unserved_load_price = 1000
    assert client.clear(request).status == STATUS_RELAXED
    with client.redispatch_stream(market) as stream:
        answer = stream.query({"VER1": 16, "VER2": 10})
    assert answer.relaxed and not answer.secure


def test_the_asyncio_client_does_all_that_the_blocking_one_does(server, market):
    public = [{n for n in dir(c) if n[0] != "_"} for c in (flexclear.Client, flexclear.AsyncClient)]
    assert public[0] == public[1]

    async def use():
        async with flexclear.AsyncClient(server.address) as client:
            events = []
            clearing = await client.clear(live(market), on_progress=events.append)
            assert events and await client.is_healthy()
            assert await client.get_clearing(clearing.id) == clearing
            assert await client.get_request(clearing.id) == live(market)
            assert [c.id async for c in client.list_clearings(market_id=market)] == [clearing.id]
            async with aclosing(client.watch_policy(market)) as policies:
                assert (await anext(policies)).clearing_id == clearing.id
            expected = (await client.get_policy(market)).redispatch([20, 3])
            async with client.redispatch_stream(market) as stream:
                answer = await stream.query({"VER2": 3, "VER1": 20})
            assert answer.generator_mw == pytest.approx(expected.generator_mw)
            with pytest.raises(flexclear.InvalidInputError, match=r"case\.buses"):
                await client.clear(ClearRequest())
            with fails_with("NOT_FOUND"):
                await client.redispatch_stream("unheard-of").query({"VER1": 1})

    asyncio.run(use())


def test_get_list_and_health(client, command):
    market = "[bold]east\x1b"
    good, bad = client.clear(live(market)), client.clear(live(market, 500))
    fetched = command("get", good.id, "--json")
    assert (fetched.exit_code, json_format.Parse(fetched.stdout, Clearing())) == (0, good)
    asked = command("get", good.id, "--request").stdout
    assert json_format.Parse(asked, ClearRequest()) == live(market)
    assert [command("get", each).exit_code for each in (good.id, bad.id, "absent")] == [0, 1, 2]

    table = command("list", "--market-id", market).stdout
    assert table.index(bad.id) < table.index(good.id) and "[bold]east\\x1b" in table
    lines = command("list", "--market-id", market, "--status", "optimal", "--json").stdout
    assert [json.loads(line)["id"] for line in lines.splitlines()] == [good.id]
    assert "--limit 0" in command("list", "--limit", "1").stderr
    assert "No stored clearing" in command("list", "--until", "2001-01-01").stderr
    assert [command("list", flag, "soon").exit_code for flag in ("--status", "--since")] == [2, 2]
    assert command("health").exit_code == 0


def test_watch_prints_each_change_and_ends_quietly(server, market):
    stale = live(market)
    stale.case.start_time.FromSeconds(10**9)
    first = server.client.clear(stale)
    # A shell's background job ignores Ctrl-C, and so would its children.
    heed = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
    with subprocess.Popen(
        [*FLEXCLEAR[:-1], heed + FLEXCLEAR[-1], "watch", market],
        env=environment(FLEXCLEAR_SERVER=server.address),
        stdout=subprocess.PIPE,
        text=True,
    ) as watcher:
        try:
            assert any(first.id in line and "EXPIRED" in line for line in watcher.stdout)
            second = server.client.clear(live(market))
            assert any(f"{second.id}, period 0: secure" in line for line in watcher.stdout)
        finally:
            watcher.send_signal(signal.SIGINT)
    assert watcher.returncode == 0


def test_the_examples_work_together(server, market):
    def run(name, *flags):
        script = [sys.executable, ROOT / "examples" / name, "--server", server.address]
        output = subprocess.check_output([*script, "--market", market, *flags], text=True)
        return output.splitlines()

    cleared = run("ems.py", "--rounds", "2")
    assert [line.split()[1] for line in cleared] == ["STATUS_OPTIMAL"] * 2
    assert len(list(server.client.list_clearings(market_id=market))) == 2
    lines = run("controller.py", "--rounds", "5", "--cycle-seconds", "0")
    totals_mw = [sum(float(word.partition("=")[2]) for word in line.split()) for line in lines]
    assert totals_mw == pytest.approx([LOAD_MW] * 5, abs=0.01)
